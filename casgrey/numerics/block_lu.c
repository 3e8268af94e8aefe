/* The LU factors of a sparse matrix whose entries are small square blocks, B by B, each stored row by row.

   As in elimination.py there is no pivoting, which suits I - h J. block_lu.py makes the Pattern.
   A vector has B rows for each unknown, and `sides` numbers in each row. */

typedef long long Index;

typedef struct {
  Index n, size;                       /* unknowns, and entries of the factors */
  const Index *order;                  /* the unknowns, in the order of their elimination */
  const Index *first, *diagonal, *end; /* of each unknown's row. The entries before the diagonal are those of L. */
  const Index *column;                 /* of each entry */
  Index *where;                        /* work space: the entry in each column of one row */
} Pattern;

/* B is a constant wherever these are called, so the compiler unrolls their loops. */
#define INLINE static inline __attribute__((always_inline))
#define EACH(i, n) for (Index i = 0; i < (n); i++)
#define EACH_OF_BLOCK(i) _Pragma("GCC unroll 3") for (int i = 0; i < B; i++)

/* y -= a x, or with the transpose of a */
INLINE void subtract(int B, int transposed, Index sides, const double *restrict a, const double *restrict x,
                     double *restrict y) {
  EACH(s, sides) EACH_OF_BLOCK(i) {
    double rest = y[i * sides + s];
    EACH_OF_BLOCK(j) rest -= a[transposed ? j * B + i : i * B + j] * x[j * sides + s];
    y[i * sides + s] = rest;
  }
}

/* x = a x, or with the transpose of a */
INLINE void multiply(int B, int transposed, Index sides, const double *restrict a, double *restrict x) {
  EACH(s, sides) {
    double product[3] = {0, 0, 0};
    EACH_OF_BLOCK(i) EACH_OF_BLOCK(j) product[i] += a[transposed ? j * B + i : i * B + j] * x[j * sides + s];
    EACH_OF_BLOCK(i) x[i * sides + s] = product[i];
  }
}

/* By cofactors */
INLINE void invert(int B, double *a) {
  double c[9] = {1}, determinant = 0;
  if (B == 2) c[0] = a[3], c[1] = -a[1], c[2] = -a[2], c[3] = a[0];
  if (B == 3) EACH_OF_BLOCK(i) EACH_OF_BLOCK(j) {
    int i1 = (i + 1) % 3, i2 = (i + 2) % 3, j1 = (j + 1) % 3, j2 = (j + 2) % 3;
    c[j * 3 + i] = a[i1 * 3 + j1] * a[i2 * 3 + j2] - a[i1 * 3 + j2] * a[i2 * 3 + j1];
  }
  EACH_OF_BLOCK(j) determinant += a[j] * c[j * B];
  double reciprocal = 1 / determinant;
  EACH_OF_BLOCK(i) EACH_OF_BLOCK(j) a[i * B + j] = c[i * B + j] * reciprocal;
}

/* In place. The diagonal then holds the inverses of the pivots. */
INLINE void factorise(int B, const Pattern *p, double *a) {
  EACH(rank, p->n) {
    Index row = p->order[rank];
    for (Index q = p->first[row]; q < p->end[row]; q++) p->where[p->column[q]] = q;
    for (Index q = p->first[row]; q < p->diagonal[row]; q++) {
      Index pivot = p->column[q];
      double *factor = a + q * B * B;
      EACH_OF_BLOCK(i) multiply(B, 1, 1, a + p->diagonal[pivot] * B * B, factor + i * B);
      for (Index r = p->diagonal[pivot] + 1; r < p->end[pivot]; r++)
        subtract(B, 0, B, factor, a + r * B * B, a + p->where[p->column[r]] * B * B);
    }
    invert(B, a + p->diagonal[row] * B * B);
  }
}

/* x = a^-1 x */
INLINE void solve(int B, const Pattern *p, const double *a, Index sides, double *x) {
  Index width = B * sides;
  EACH(rank, p->n) {
    Index row = p->order[rank];
    for (Index q = p->first[row]; q < p->diagonal[row]; q++)
      subtract(B, 0, sides, a + q * B * B, x + p->column[q] * width, x + row * width);
  }
  for (Index rank = p->n - 1; rank >= 0; rank--) {
    Index row = p->order[rank];
    for (Index q = p->diagonal[row] + 1; q < p->end[row]; q++)
      subtract(B, 0, sides, a + q * B * B, x + p->column[q] * width, x + row * width);
    multiply(B, 0, sides, a + p->diagonal[row] * B * B, x + row * width);
  }
}

/* x = a'^-1 x, for one side */
INLINE void solve_transposed(int B, const Pattern *p, const double *a, double *x) {
  EACH(rank, p->n) {
    Index row = p->order[rank];
    multiply(B, 1, 1, a + p->diagonal[row] * B * B, x + row * B);
    for (Index q = p->diagonal[row] + 1; q < p->end[row]; q++)
      subtract(B, 1, 1, a + q * B * B, x + row * B, x + p->column[q] * B);
  }
  for (Index rank = p->n - 1; rank >= 0; rank--) {
    Index row = p->order[rank];
    for (Index q = p->first[row]; q < p->diagonal[row]; q++)
      subtract(B, 1, 1, a + q * B * B, x + row * B, x + p->column[q] * B);
  }
}
