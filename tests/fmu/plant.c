/* A heated room as an FMU of FMI 2 and 3, for model exchange and co-simulation. tests/fmu/conftest.py describes it.

     C der(T) = n gain Ph + P on - (T - Ta) / R,    tau der(Ts) = T - Ts,    y = Ts,    loss = (T - Ta) / R

   With `thermostat`, on turns to 0 above 21 degrees and to 1 below 19. At the time `opening`, T drops by 2.
   Where R exceeds `limit`, it misbehaves after t = 1 in the way that `fault` names. */
#include <math.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum { T, TS, DER_T, DER_TS, TA, PH, Y, LOSS, R, C, TAU, P, T0, OPENING, LIMIT, GAIN, RC, RATIO, WEIGHTS, SUM, REALS };
enum { N = 30, THERMOSTAT, ON, FAULT, SIZE };
enum { OK, DISCARD = 2, ERROR };

typedef struct {
  double r[REALS], weights[8], t, seen;
  int n, thermostat, on, opened, size;
  char fault[16];
  void (*log2)(void *, const char *, int, const char *, const char *, ...);
  void (*log3)(void *, int, const char *, const char *);
} Plant;

#ifdef HELPER
int helper(void);
int use_helper(void) { return helper(); }
#endif

__attribute__((constructor)) static void announce(void) {
  FILE *file = getenv("PLANT_LOADED") ? fopen(getenv("PLANT_LOADED"), "w") : NULL;
  if (file) fclose(file);
  if (getenv("PLANT_ABORTS")) abort();
}

static Plant *create(void) {
  Plant *m = calloc(1, sizeof(Plant));
  double *r = m->r;
  r[TS] = 17, r[R] = 2, r[C] = 5, r[TAU] = 0.5, r[P] = 15, r[T0] = 18, r[OPENING] = r[LIMIT] = 1e9, r[GAIN] = 1;
  m->n = 1, m->size = 2, m->weights[0] = m->weights[1] = 1;
  return m;
}

static bool faulty(Plant *m, const char *fault) { return m->t > 1 && m->r[R] > m->r[LIMIT] && !strcmp(m->fault, fault); }

static int update(Plant *m) {
  double *r = m->r;
  if (faulty(m, "crash")) *(volatile int *)0 = 1;
  if (faulty(m, "exit")) exit(3);
  while (faulty(m, "hang")) sleep(1);
  if (faulty(m, "error")) {
    if (m->log2) m->log2(NULL, "plant", ERROR, "error", "R = %g is too large", r[R]);
    if (m->log3) m->log3(NULL, ERROR, "error", "R is too large");
    return ERROR;
  }
  r[LOSS] = (r[T] - r[TA]) / r[R];
  r[DER_T] = faulty(m, "nan") ? NAN : (m->n * r[GAIN] * r[PH] + r[P] * m->on - r[LOSS]) / r[C];
  r[DER_TS] = (r[T] - r[TS]) / r[TAU];
  r[Y] = faulty(m, "single") ? (float)r[TS] : r[TS];
  if (faulty(m, "random")) r[Y] += 0.02 * rand() / RAND_MAX;
  if (faulty(m, "rough")) r[Y] += 1e-2 * sin(1e12 * r[R] + 1e3 * m->t); /* as a loose solver leaves */
  r[RC] = r[R] * r[C], r[RATIO] = r[LOSS] * r[PH] / r[PH], r[SUM] = 0;
  for (int i = 0; i < m->size; i++) r[SUM] += (i + 1) * m->weights[i] * r[T];
  return OK;
}

static int start(Plant *m) {
  puts("Plant is starting"); /* as many FMUs do, and it must not reach the user */
  m->r[T] = m->r[T0], m->on = m->thermostat;
  if (!strcmp(m->fault, "forgets")) m->r[C] = 5;
  return OK;
}

static double indicator(Plant *m) {
  if (faulty(m, "chatter")) return m->on ? m->r[T] - 20 : 20 - m->r[T];
  return !m->thermostat ? -1 : m->on ? m->r[T] - 21 : 19 - m->r[T];
}

static void event(Plant *m) {
  if (!m->opened && m->t >= m->r[OPENING]) m->opened = 1, m->r[T] -= 2;
  if (indicator(m) > 0) m->on = !m->on;
}

/* One step of the explicit midpoint rule, however long. */
static int step(Plant *m, double t, double h) {
  double *r = m->r, before[2] = {r[T], r[TS]};
  if (h == 0 || t == 0 || strcmp(m->fault, "late")) m->seen = r[PH]; /* or else, as in Dymola's FMUs, it misses a change */
  double given = r[PH];
  r[PH] = m->seen;
  for (int part = 2; part > 0; part--) {
    if (update(m)) return ERROR;
    r[T] = before[0] + h / part * r[DER_T], r[TS] = before[1] + h / part * r[DER_TS], m->t = t + h / part;
  }
  r[PH] = given;
  event(m);
  return OK;
}

static int *whole(Plant *m, unsigned v) { return v == N ? &m->n : v == ON ? &m->on : v == SIZE ? &m->size : &m->thermostat; }

#define EACH for (size_t i = 0; i < n; i++)
#define WHOLE(name, type) \
  int FMI(Get##name)(Plant *m, const unsigned *v, size_t n, type *x) { EACH x[i] = *whole(m, v[i]); return OK; } \
  int FMI(Set##name)(Plant *m, const unsigned *v, size_t n, type *x) { EACH *whole(m, v[i]) = x[i]; return OK; }

#if VERSION == 2
#define FMI(name) fmi2##name
#define REAL(verb) fmi2##verb##Real
#define DERIVATIVES fmi2GetDerivatives
typedef int flag;
WHOLE(Integer, int)
void *fmi2Instantiate(const char *name, int type, const char *guid, const char *resources, void **callbacks) {
  Plant *m = strcmp(guid, "plant") ? NULL : create();
  if (m) m->log2 = callbacks[0];
  return m;
}
int fmi2SetupExperiment(Plant *m, int given, double tolerance, double t) { m->t = t; return OK; }
int fmi2NewDiscreteStates(Plant *m, struct { int again, end, nominals, states, timed; double next; } *info) {
  event(m);
  info->again = 0, info->end = faulty(m, "end"), info->states = 1, info->timed = !m->opened, info->next = m->r[OPENING];
  return OK;
}
int fmi2DoStep(Plant *m, double t, double h) { return faulty(m, "end") ? DISCARD : step(m, t, h); }
int fmi2GetBooleanStatus(Plant *m, int kind, int *ended) { *ended = 1; return OK; }
#else
#define FMI(name) fmi3##name
#define REAL(verb) fmi3##verb##Float64
#define DERIVATIVES fmi3GetContinuousStateDerivatives
typedef bool flag;
WHOLE(Int32, int32_t)
WHOLE(UInt64, uint64_t)
void *fmi3InstantiateModelExchange(const char *name, const char *token, const char *resources, bool visible, bool logs,
                                   void *environment, void *log) {
  Plant *m = create();
  m->log3 = log;
  return m;
}
void *fmi3InstantiateCoSimulation(void) { return create(); }
int fmi3EnterInitializationMode(Plant *m, bool given, double tolerance, double t) { m->t = t; return OK; }
int fmi3UpdateDiscreteStates(Plant *m, bool *again, bool *end, bool *nominals, bool *states, bool *timed, double *next) {
  event(m);
  *again = 0, *end = faulty(m, "end"), *states = 1, *timed = !m->opened, *next = m->r[OPENING];
  return OK;
}
int fmi3DoStep(Plant *m, double t, double h, bool final, bool *event, bool *end) {
  *end = faulty(m, "end");
  return step(m, t, h);
}
#endif

WHOLE(Boolean, flag)
int REAL(Get)(Plant *m, const unsigned *v, size_t n, double *x) {
  int status = update(m);
  EACH for (int k = 0; k < (v[i] == WEIGHTS ? m->size : 1); k++) *x++ = v[i] == WEIGHTS ? m->weights[k] : m->r[v[i]];
  return status;
}
int REAL(Set)(Plant *m, const unsigned *v, size_t n, const double *x) {
  EACH for (int k = 0; k < (v[i] == WEIGHTS ? m->size : 1); k++) *(v[i] == WEIGHTS ? &m->weights[k] : &m->r[v[i]]) = *x++;
  return OK;
}
int FMI(SetString)(Plant *m, const unsigned *v, size_t n, const char **x) { strncpy(m->fault, x[0], 15); return OK; }
int FMI(ExitInitializationMode)(Plant *m) { return start(m); }
void FMI(FreeInstance)(Plant *m) { free(m); }
int FMI(SetTime)(Plant *m, double t) { m->t = t; return OK; }
int FMI(SetContinuousStates)(Plant *m, const double *x, size_t n) { EACH m->r[T + i] = x[i]; return OK; }
int FMI(GetContinuousStates)(Plant *m, double *x, size_t n) { EACH x[i] = m->r[T + i]; return OK; }
int FMI(GetNominalsOfContinuousStates)(Plant *m, double *x, size_t n) { EACH x[i] = 1; return OK; }
int FMI(GetEventIndicators)(Plant *m, double *z, size_t n) { z[0] = indicator(m); return OK; }
int FMI(CompletedIntegratorStep)(Plant *m, flag final, flag *event, flag *end) { *event = *end = 0; return OK; }
int DERIVATIVES(Plant *m, double *f, size_t n) {
  int status = update(m);
  EACH f[i] = m->r[DER_T + i];
  return status;
}
