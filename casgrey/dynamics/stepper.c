/* Radau collocation of degree 3, one element after the other. stepper.py defines the constants, and says how to call it.

   radau.py, local_error.py and marching.py explain the mathematics, and do the same work where there is no compiler.
   Stages are stored as (3, nx). The vectors of block_lu.c are (nx, B, sides). */

#include <math.h>
#include <string.h>

#ifdef _WIN32
#define EXPORT __declspec(dllexport)
#else
#define EXPORT
#endif
#define SEPARATE static __attribute__((noinline)) /* one copy, as this is compiled while the user waits */

typedef struct {
  void *(*function)(void *), *subject;
  const double *result;
} Call;

/* A sparse Jacobian of the drift */
typedef struct {
  const Call *call;
  Index size;
  const Index *row, *column;
  double *values; /* (3, size) */
} Jacobian;

typedef struct {
  Index nx, nu, ramps;
  const Pattern *pattern;
  const Index *place; /* of each nonzero of J in the factors */
  const Call *drift;
  Jacobian in_x, in_p;
  double *point;                /* x, u, t and p, where the calls read them */
  double *real, *pair, *whole;  /* the factors, with blocks of 1, 2 and 3 */
  double *factorised;           /* (3, in_x.size): the Jacobians that the factors are of */
  double *F, *change, *before;  /* (3, nx) each */
  double *sides;                /* (nx, 3) */
  double *allowance, *peak;     /* (nx,) each */
  int (*check_signals)(void);
  Index stopped; /* Python has raised an exception */
} Model;

/* The stretch of a row of the grid from the fraction `start`, over the fraction `length` */
typedef struct {
  double t, h, start, length;
  const double *u0, *u1;
} Element;

INLINE double larger(double a, double b) { return a > b ? a : b; }
INLINE double smaller(double a, double b) { return a < b ? a : b; }
/* The larger of `most` and the size of `value`, which counts as infinite if it is NaN */
INLINE double worst(double most, double value) { return value == value ? larger(most, fabs(value)) : INFINITY; }

INLINE Element part(const Model *m, const double *row, double start, double length) {
  return (Element){row[0] + start * row[1], length * row[1], start, length, row + 2, row + 2 + m->nu};
}

static int must_stop(Model *m, Index k) {
  if (!m->stopped && k % 256 == 255) m->stopped = m->check_signals();
  return m->stopped != 0;
}

/* The model */

SEPARATE const double *evaluate(Model *m, const Call *call, const Element *e, double fraction, const double *x) {
  double *u = m->point + m->nx, along = e->start + fraction * e->length;
  double margin = smaller(larger(INSIDE * e->h, TWO_ULPS * fabs(e->t)), e->h / 2);
  memcpy(m->point, x, m->nx * sizeof(double));
  if (m->ramps) EACH(i, m->nu) u[i] = e->u0[i] + along * (e->u1[i] - e->u0[i]);
  else memcpy(u, e->u0, m->nu * sizeof(double));
  u[m->nu] = e->t + smaller(larger(fraction * e->h, margin), e->h - margin);
  if (!m->stopped && !call->function(call->subject)) m->stopped = 1;
  return call->result;
}

static void drifts(Model *m, const Element *e, const double *X) {
  EACH(j, 3) memcpy(m->F + j * m->nx, evaluate(m, m->drift, e, FRACTIONS[j], X + j * m->nx), m->nx * sizeof(double));
}

/* Into row j of the values. An infinite derivative, as of sqrt(h) in an empty tank, counts as zero. */
SEPARATE double *jacobian(Model *m, const Element *e, double fraction, const double *x, Index j) {
  const double *result = evaluate(m, m->in_x.call, e, fraction, x);
  double *J = m->in_x.values + j * m->in_x.size;
  EACH(q, m->in_x.size) J[q] = fabs(result[q]) < INFINITY ? result[q] : 0;
  return J;
}

static void jacobians(Model *m, const Element *e, const double *X) {
  EACH(j, 3) jacobian(m, e, FRACTIONS[j], X + j * m->nx, j);
}

/* Linear algebra */

/* The factors of a matrix with the blocks I - h weights diag(J_0 ... J_B-1). The J's are `stride` apart. */
INLINE void newton_matrix(int B, const Model *m, double h, const double *weights, const double *J, Index stride,
                          double *a) {
  const Pattern *p = m->pattern;
  memset(a, 0, p->size * B * B * sizeof(double));
  EACH(q, m->in_x.size) {
    double *block = a + m->place[q] * B * B;
    EACH_OF_BLOCK(i) EACH_OF_BLOCK(j) block[i * B + j] = -h * weights[i * B + j] * J[j * stride + q];
  }
  EACH(row, p->n) EACH_OF_BLOCK(i) a[p->diagonal[row] * B * B + i * B + i] += 1;
  factorise(B, p, a);
}

SEPARATE void factorise_real(Model *m, double h, const double *J) { newton_matrix(1, m, h, GAMMA, J, 0, m->real); }
SEPARATE void factorise_pair(Model *m, double h, const double *J) { newton_matrix(2, m, h, ROTATION, J, 0, m->pair); }
SEPARATE void factorise_whole(Model *m, double h) {
  newton_matrix(3, m, h, MATRIX, m->in_x.values, m->in_x.size, m->whole);
}
SEPARATE void solve_real(const Model *m, double *x) { solve(1, m->pattern, m->real, 1, x); }
SEPARATE void solve_whole(const Model *m, Index sides, double *x) { solve(3, m->pattern, m->whole, sides, x); }

/* Whether factors are needed for this step and the first `count` Jacobians. Those of the step `*last` may still serve,
   as in a linear model, whose even steps differ only in their last bits. */
static int are_stale(Model *m, double h, Index count, double *last) {
  size_t bytes = count * m->in_x.size * sizeof(double);
  if (fabs(h - *last) < SAME_STEP * h && !memcmp(m->factorised, m->in_x.values, bytes)) return 0;
  memcpy(m->factorised, m->in_x.values, bytes);
  *last = h;
  return 1;
}

/* Newton's method */

/* One iteration on the stages X, whose change it leaves in the model. Unless `exact`, it has one Jacobian for all three
   stages, and the equations fall into a real system and a complex pair. */
SEPARATE void iterate(Model *m, const Element *e, const double *x, double *X, int exact) {
  Index nx = m->nx;
  double *F = m->F, *real = m->sides, *pair = m->sides + nx;
  drifts(m, e, X);
  EACH(r, nx) {
    double residual[3] = {F[r], F[nx + r], F[2 * nx + r]};
    multiply(3, 0, 1, MATRIX, residual);
    EACH(i, 3) residual[i] = e->h * residual[i] - (X[i * nx + r] - x[r]);
    if (exact) {
      EACH(i, 3) m->sides[3 * r + i] = residual[i];
      continue;
    }
    multiply(3, 0, 1, TO_EIGENVECTORS, residual);
    real[r] = residual[0], pair[2 * r] = residual[1], pair[2 * r + 1] = residual[2];
  }
  if (exact) solve_whole(m, 1, m->sides);
  else solve_real(m, real), solve(2, m->pattern, m->pair, 1, pair);
  EACH(r, nx) {
    double change[3] = {real[r], pair[2 * r], pair[2 * r + 1]};
    if (exact) EACH(i, 3) change[i] = m->sides[3 * r + i];
    else multiply(3, 0, 1, EIGENVECTORS, change);
    EACH(i, 3) X[i * nx + r] += m->change[i * nx + r] = change[i];
  }
}

/* Iterate from the guess X until only rounding is left. False if that fails. */
SEPARATE int converge(Model *m, const Element *e, const double *x, double *X, double *last_step) {
  Index nx = m->nx;
  double last = INFINITY, faint = 1e-300;
  int exact = 0;
  EACH(r, nx) faint = larger(faint, FAINT * m->peak[r]);
  const double *J = jacobian(m, e, FRACTIONS[1], X + nx, 0);
  if (are_stale(m, e->h, 1, last_step)) factorise_real(m, e->h, J), factorise_pair(m, e->h, J);

  EACH(iteration, MOST_ITERATIONS) {
    if (exact) jacobians(m, e, X), factorise_whole(m, e->h);
    iterate(m, e, x, X, exact);
    double of_own = 0, of_peak = 0; /* the change, over the states' sizes here and over their largest so far */
    EACH(r, nx) {
      double size = larger(fabs(x[r]), fabs(X[2 * nx + r])) + faint, change = 0;
      EACH(i, 3) change = worst(change, m->change[i * nx + r]);
      of_own = worst(of_own, change / (size + DECAYED * m->peak[r]));
      of_peak = worst(of_peak, change / (size + m->peak[r]));
    }
    if (m->stopped || !(of_own < INFINITY)) return 0;
    double rate = iteration ? of_own / last : 1;
    if (of_own * larger(smaller(rate, 1), FAST) < CONVERGED) return 1;
    if (iteration && rate > SLOW) {
      if (of_peak < (exact ? NEWTON_TOLERANCE : ROUNDING)) return 1;
      exact = 1;
    }
    last = of_own;
  }
  return 0;
}

/* Where the drift jumps with a state, an element may have no solution. Then Newton's method cycles about the jump, and
   its damped end is taken, as in radau.py. Returns the relative size of the last step. */
SEPARATE double chatter(Model *m, const Element *e, const double *x, double *X) {
  Index nx = m->nx;
  double last = INFINITY;
  EACH(iteration, CHATTERING_ITERATIONS) {
    double size = 0, faint = 1e-300;
    EACH(r, nx) faint = larger(faint, FAINT * fabs(X[2 * nx + r]));
    jacobians(m, e, X), factorise_whole(m, e->h);
    iterate(m, e, x, X, 1);
    EACH(r, nx) {
      double change = m->change[2 * nx + r], scale = fabs(X[2 * nx + r] - change) + 1e-6 * fabs(change);
      EACH(i, 3) size = worst(size, m->change[i * nx + r] / larger(scale, faint));
    }
    if (iteration > UNDAMPED && size > last / 2) EACH(i, 3 * nx) X[i] -= m->change[i] / 2;
    last = size;
    if (size < NEWTON_TOLERANCE || size == INFINITY) break;
  }
  return last;
}

/* The stages of `count` elements from the state x. Returns how many were solved before one failed.
   `guess` may hold the stages for nearby parameters. If elements may chatter, `sliding` gets the largest last step. */
EXPORT Index integrate(Model *m, Index count, const double *rows, Index width, const double *x, const double *guess,
                       double *stages, double *sliding) {
  Index nx = m->nx;
  double last_step = NAN;
  EACH(r, nx) m->peak[r] = 0;
  EACH(k, count) {
    Element e = part(m, rows + k * width, 0, 1);
    double *X = stages + k * 3 * nx;
    int solved = 0;
    EACH(r, nx) m->peak[r] = larger(m->peak[r], fabs(x[r]));
    if (guess) {
      const double *old = guess + k * 3 * nx, *old_start = k ? old - nx : x;
      EACH(i, 3) EACH(r, nx) X[i * nx + r] = old[i * nx + r] + (x[r] - old_start[r]);
      solved = converge(m, &e, x, X, &last_step);
    }
    if (!solved) {
      EACH(i, 3) memcpy(X + i * nx, x, nx * sizeof(double));
      solved = converge(m, &e, x, X, &last_step);
    }
    if (!solved && sliding) {
      EACH(i, 3) memcpy(X + i * nx, guess ? guess + (k * 3 + i) * nx : x, nx * sizeof(double));
      double step = chatter(m, &e, x, X);
      if ((solved = step < INFINITY)) *sliding = larger(*sliding, step);
    }
    if (!solved || must_stop(m, k)) return k;
    x = X + 2 * nx;
  }
  return count;
}

/* The local error. The `settings` are the tolerance, the floors and the ceilings. */

/* What each state's error may be, given the Jacobian J at the start. An unknown floor is `blind`. */
SEPARATE void allow(Model *m, double h, const double *J, const double *x, const double *X, const double *settings,
                    double blind) {
  Index nx = m->nx;
  const double *floor = settings + 1, *ceiling = floor + nx;
  double *size = m->sides, *terms = size + nx, *damping = terms + nx;
  EACH(r, nx) {
    size[r] = larger(fabs(x[r]), larger(fabs(X[nx + r]), fabs(X[2 * nx + r])));
    terms[r] = 0, damping[r] = 1;
  }
  EACH(q, m->in_x.size) {
    Index r = m->in_x.row[q], c = m->in_x.column[q];
    terms[r] += h * fabs(J[q]) * size[c];
    if (r == c) damping[r] += h * fabs(J[q]);
  }
  EACH(r, nx) {
    double relative_to = smaller(size[r], ceiling[r]) + (ceiling[r] < INFINITY ? floor[r] : blind);
    m->allowance[r] = settings[0] * relative_to + ROUNDING * (size[r] + terms[r] / damping[r]) + 1e-300;
  }
}

/* The largest error over its allowance. The real factors are those at the start, and are left as those at the end. */
SEPARATE double error(Model *m, const Element *e, const double *x, const double *X) {
  Index nx = m->nx;
  double *defect = m->sides, *F = m->F, most = 0;
  drifts(m, e, X);
  const double *f = evaluate(m, m->drift, e, 0, x);
  EACH(r, nx) {
    double extrapolated = F[r] * TO_START[0] + F[nx + r] * TO_START[1] + F[2 * nx + r] * TO_START[2];
    defect[r] = defect[nx + r] = GAMMA[0] * e->h * (f[r] - extrapolated);
  }
  EACH(end, 2) {
    if (end) factorise_real(m, e->h, jacobian(m, e, 1, X + 2 * nx, 0));
    EACH(twice, 2) solve_real(m, defect + end * nx);
    EACH(r, nx) most = worst(most, defect[end * nx + r] / m->allowance[r]);
  }
  return most;
}

EXPORT void judge(Model *m, Index count, const double *rows, Index width, const double *x, const double *stages,
                  const double *settings, double *errors) {
  EACH(k, count) {
    Element e = part(m, rows + k * width, 0, 1);
    const double *X = stages + k * 3 * m->nx, *J = jacobian(m, &e, 0, x, 0);
    factorise_real(m, e.h, J);
    allow(m, e.h, J, x, X, settings, 0);
    errors[k] = error(m, &e, x, X);
    if (must_stop(m, k)) return;
    x = X + 2 * m->nx;
  }
}

/* Marching. The `state` and each record are as in marching.py, but only accepted steps are recorded.
   Returns their number, after so many `attempts`, or at the last row. */
EXPORT Index march(Model *m, Index attempts, const double *rows, Index width, const double *settings, double *state,
                   double *records) {
  Index nx = m->nx, accepted = 0;
  double *x = state + 4;
  EACH(attempt, attempts) {
    double k = state[0], done = state[1], step = state[2], peak = state[3];
    const double *row = rows + (Index)k * width;
    if (!(row[1] > 0) || must_stop(m, attempt)) break;
    double parts = larger(ceil((1 - done) * row[1] / step - SLIVER), 1), length = (1 - done) / parts;
    double *record = records + accepted * (2 + 3 * nx), *X = record + 2;
    Element e = part(m, row, done, length);

    const double *J = jacobian(m, &e, 0, x, 0);
    factorise_real(m, e.h, J), factorise_pair(m, e.h, J);
    EACH(i, 3) memcpy(X + i * nx, x, nx * sizeof(double));
    EACH(iteration, MARCH_ITERATIONS) {
      memcpy(m->before, m->change, 3 * nx * sizeof(double));
      iterate(m, &e, x, X, 0);
    }
    double before = 0, last = 0;
    EACH(i, 3 * nx) peak = worst(peak, X[i]);
    allow(m, e.h, J, x, X, settings, BLIND_FLOOR * peak);
    EACH(i, 3) EACH(r, nx) {
      before = worst(before, m->before[i * nx + r] / m->allowance[r]);
      last = worst(last, m->change[i * nx + r] / m->allowance[r]);
    }
    if (!(last * last < SETTLED * (before - last) || last < NEGLIGIBLE)) {
      state[2] = e.h * AFTER_FAILURE;
      continue;
    }

    double excess = error(m, &e, x, X);
    double factor = smaller(larger(SAFETY * pow(excess + 1e-30, -1.0 / ORDER), MOST_SHRINKING), MOST_GROWTH);
    state[2] = factor == MOST_GROWTH ? larger(e.h * factor, step) : e.h * factor;
    if (excess <= 1) {
      state[0] = k + (parts == 1), state[1] = parts == 1 ? 0 : done + length, state[3] = peak;
      memcpy(x, X + 2 * nx, nx * sizeof(double));
      record[0] = 1, record[1] = state[0] + state[1];
      accepted++;
    }
  }
  return accepted;
}

/* Derivatives: those of the collocation equations themselves, with the Jacobians at all three stages.
   `direction` has each parameter's place among those that are varied, or -1. `samples` are the numbers of nodes. */

SEPARATE void linearise(Model *m, const Element *e, const double *X, double *last_step) {
  jacobians(m, e, X);
  if (are_stale(m, e->h, 3, last_step)) factorise_whole(m, e->h);
  EACH(j, 3) {
    const double *result = evaluate(m, m->in_p.call, e, FRACTIONS[j], X + j * m->nx);
    memcpy(m->in_p.values + j * m->in_p.size, result, m->in_p.size * sizeof(double));
  }
}

/* What nonzero q of the Jacobian in p adds to each stage */
INLINE void forcing(const Model *m, double h, Index q, double *added) {
  EACH(j, 3) added[j] = h * m->in_p.values[j * m->in_p.size + q];
  multiply(3, 0, 1, MATRIX, added);
}

/* dx (samples, nx, sides), forwards. `dX` (nx, 3, sides) comes with those of the first node in its last stage. */
EXPORT void tangents(Model *m, Index count, const double *rows, Index width, const double *stages,
                     const Index *direction, Index sides, double *dX, Index wanted, const Index *samples, double *dx) {
  Index nx = m->nx, sample = 0, bytes = sides * sizeof(double);
  double last_step = NAN, added[3];
  for (Index k = 0; !must_stop(m, k); k++) {
    for (; sample < wanted && samples[sample] == k; sample++)
      EACH(r, nx) memcpy(dx + (sample * nx + r) * sides, dX + (3 * r + 2) * sides, bytes);
    if (k == count) return;
    Element e = part(m, rows + k * width, 0, 1);
    linearise(m, &e, stages + k * 3 * nx, &last_step);
    EACH(r, nx) EACH(i, 2) memcpy(dX + (3 * r + i) * sides, dX + (3 * r + 2) * sides, bytes);
    EACH(q, m->in_p.size) {
      Index side = direction[m->in_p.column[q]];
      if (side < 0) continue;
      forcing(m, e.h, q, added);
      EACH(i, 3) dX[(3 * m->in_p.row[q] + i) * sides + side] += added[i];
    }
    solve_whole(m, sides, dX);
  }
}

/* The gradient of the sum of `weights` (samples, nx) times the states, backwards. It is added to `in_p`, and to
   `in_start` for the first node's states. */
EXPORT void adjoint(Model *m, Index count, const double *rows, Index width, const double *stages, Index wanted,
                    const Index *samples, const double *weights, double *in_start, double *in_p) {
  Index nx = m->nx, sample = wanted - 1;
  double last_step = NAN, added[3], *multipliers = m->sides;
  for (Index k = count; !must_stop(m, k); k--) {
    for (; sample >= 0 && samples[sample] == k; sample--) EACH(r, nx) in_start[r] += weights[sample * nx + r];
    if (k == 0) return;
    Element e = part(m, rows + (k - 1) * width, 0, 1);
    linearise(m, &e, stages + (k - 1) * 3 * nx, &last_step);
    EACH(r, nx) multipliers[3 * r] = multipliers[3 * r + 1] = 0, multipliers[3 * r + 2] = in_start[r];
    solve_transposed(3, m->pattern, m->whole, multipliers);
    EACH(r, nx) in_start[r] = multipliers[3 * r] + multipliers[3 * r + 1] + multipliers[3 * r + 2];
    EACH(q, m->in_p.size) {
      forcing(m, e.h, q, added);
      EACH(i, 3) in_p[m->in_p.column[q]] += multipliers[3 * m->in_p.row[q] + i] * added[i];
    }
  }
}
