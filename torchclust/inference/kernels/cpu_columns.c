/* The single and the fused graphical lasso, one column at a time (Banerjee, El Ghaoui and d'Aspremont 2008).
 *
 * The dual maximizes sum_k w_k log det C_k, where C_k = S_k + U_k / w_k and each entry's K values of U are a
 * subgradient of the penalty. With V the rest of C, the best column j is -V theta / tau, where theta and tau minimize
 *
 *     sum_k w_k (theta' V theta / tau + 2 s' theta + s_jj tau - log tau) + 2 penalty(theta) + penalty(tau).
 *
 * These are the precisions' column and diagonal entry. If theta has d entries that are not zero, a column reads only d
 * rows of V, so a sweep costs d p^2 where a factorization costs p^3.
 */
#include <stdlib.h>

#include "cpu.h"

enum { MOST_CLUSTERS = 16, MOST_PASSES = 40, MOST_ROUNDS = 400, FEWEST_JOINING = 8 };

/* A column is solved to this share of the last sweep's typical change in an entry. */
#define ACCURACY 0.05

/* With this many times K sqrt(p) working rows, on average, gradient steps by factorizations are faster. */
#define DENSE 3.6

/* K convex functions of one variable: curve z^2 / 2 + slope z, or with `logs`, curve / z + slope z - logs log z. */
typedef struct {
    double curve[MOST_CLUSTERS], slope[MOST_CLUSTERS], fusion, *out;
    const double *logs;
} Terms;

/* Sort `members` by their keys, and return how many of the first lower their sum by more than it costs to part them
 * from the others of n. */
static int leaders(int *members, double *keys, int n, double fusion) {
    for (int a = 1; a < n; a++)
        for (int b = a; b > 0 && keys[b] < keys[b - 1]; b--) {
            const double key = keys[b];
            const int member = members[b];
            keys[b] = keys[b - 1], members[b] = members[b - 1], keys[b - 1] = key, members[b - 1] = member;
        }
    double sum = 0, least = 0;
    int count = 0;
    for (int m = 1; m <= n; m++) {
        const double cost = (sum += keys[m - 1]) + fusion * m * (n - m);
        if (cost < least) least = cost, count = m;
    }
    return count;
}

/* Minimize the members' terms plus the fusion of every pair. They share one level, unless some pull up harder than
 * their ties to the rest can hold. Then the two parts are solved apart. */
static void fuse(Terms *t, int *members, int n) {
    double curve = 0, slope = 0, logs = 0, keys[MOST_CLUSTERS];
    for (int a = 0; a < n; a++)
        curve += t->curve[members[a]], slope += t->slope[members[a]], logs += t->logs ? t->logs[members[a]] : 0;
    const double z = t->logs ? (logs + sqrt(logs * logs + 4 * slope * curve)) / (2 * slope) : -slope / curve;
    for (int a = 0; a < n; a++) {
        const int k = members[a];
        t->out[k] = z, keys[a] = t->slope[k] + (t->logs ? -(t->logs[k] + t->curve[k] / z) / z : t->curve[k] * z);
    }
    const int upper = n > 1 ? leaders(members, keys, n, t->fusion) % n : 0;
    if (!upper) return;
    for (int a = 0; a < n; a++) t->slope[members[a]] += t->fusion * (a < upper ? n - upper : -upper);
    fuse(t, members, upper), fuse(t, members + upper, n - upper);
}

/* The same for K quadratics under L1 as well. Those above zero and those below it are found first. */
static void shrink(Terms *t, int K, double sparsity) {
    int members[2][MOST_CLUSTERS], counts[2];
    double keys[MOST_CLUSTERS];
    for (int side = 0; side < 2; side++) {
        for (int k = 0; k < K; k++)
            members[side][k] = k, keys[k] = sparsity + (1 - 2 * side) * t->slope[k], t->out[k] = 0;
        counts[side] = leaders(members[side], keys, K, t->fusion);
    }
    for (int side = 0; side < 2; side++) {
        for (int a = 0; a < counts[side]; a++)
            t->slope[members[side][a]] += (1 - 2 * side) * (sparsity + t->fusion * (K - counts[side]));
        if (counts[side]) fuse(t, members[side], counts[side]);
    }
}

/* The factor by which K values exceed the penalty's subgradients at zero. */
static double gauge(const double *u, int K, double sparsity, double fusion) {
    int members[MOST_CLUSTERS] = {0};
    double keys[MOST_CLUSTERS], low = 0, high = 0, most = 0;
    memcpy(keys, u, K * sizeof(double)), leaders(members, keys, K, 0);
    for (int m = 1; m <= K; m++) {
        low -= keys[m - 1], high += keys[K - m];
        const double excess = (low > high ? low : high) / (m * (sparsity + fusion * (K - m)));
        most = excess > most ? excess : most;
    }
    return most;
}

typedef struct {
    float excess;
    int32_t row;
} Violator;

static int worst_first(const void *one, const void *other) {
    const Violator *a = one, *b = other;
    return a->excess != b->excess ? (a->excess < b->excess) - (a->excess > b->excess) : a->row - b->row;
}

/* One problem, and the column that is being solved. Its d working rows are those where theta may differ from zero. */
typedef struct {
    const real *S, *sparsity, *fusion;
    const double *w;
    real *C, *theta;
    whole p, most;
    int K, d;
    real *column, *peak, *block, *values, *products, *shifts;
    int32_t *rows;
    Violator *violators;
    double tau[MOST_CLUSTERS], on_diagonal[MOST_CLUSTERS];
} Column;

/* Coordinate descent on the working rows and tau, until no covariance moves by more than `accuracy`. */
static void descend(Column *c, whole j, double accuracy) {
    const whole p = c->p, K = c->K, d = c->d;
    double z[MOST_CLUSTERS], slopes[MOST_CLUSTERS];
    int members[MOST_CLUSTERS];
    for (whole k = 0; k < K; k++)
        for (whole a = 0; a < d; a++) {
            const real *line = c->C + (k * p + c->rows[a]) * p, *values = c->values + k * c->most;
            real *block = c->block + (k * d + a) * d, sum = 0;
            for (whole b = 0; b < d; b++) sum += (block[b] = line[c->rows[b]]) * values[b];
            c->products[k * c->most + a] = sum;
        }
    for (int round = 0;; round++) {
        Terms t = {.fusion = c->fusion[j * p + j], .out = c->tau, .logs = c->w};
        for (whole k = 0; k < K; k++) {
            double sum = 0;
            for (whole a = 0; a < d; a++) sum += c->values[k * c->most + a] * c->products[k * c->most + a];
            t.curve[k] = c->w[k] * fmax(sum, 0), members[k] = k;
            t.slope[k] = c->w[k] * c->S[(k * p + j) * p + j] + c->sparsity[j * p + j], slopes[k] = t.curve[k];
        }
        fuse(&t, members, K);
        for (whole k = 0; k < K; k++) c->on_diagonal[k] = (1 + slopes[k] / c->w[k] / c->tau[k]) / c->tau[k];
        double moved = 0;
        for (whole a = 0; a < d; a++) {
            const whole i = c->rows[a];
            double curves[MOST_CLUSTERS];
            t.fusion = c->fusion[j * p + i], t.out = z, t.logs = NULL;
            for (whole k = 0; k < K; k++) {
                const whole at = k * c->most + a;
                const double own = c->block[(k * d + a) * d + a], scale = c->w[k] / c->tau[k];
                t.curve[k] = curves[k] = scale * own;
                const double others = c->products[at] - own * c->values[at];
                t.slope[k] = slopes[k] = c->w[k] * c->S[(k * p + j) * p + i] + scale * others;
            }
            shrink(&t, K, c->sparsity[j * p + i]);
            for (whole k = 0; k < K; k++) {
                const real change = (real)z[k] - c->values[k * c->most + a], *block = c->block + (k * d + a) * d;
                c->shifts[k * c->most + a] = -(curves[k] * z[k] + slopes[k]) / c->w[k];
                if (change == 0) continue;
                real *restrict products = c->products + k * c->most;
                for (whole b = 0; b < d; b++) products[b] += change * block[b];
                c->values[k * c->most + a] = z[k], moved = fmax(moved, fabs(change) * curves[k] / c->w[k]);
            }
        }
        if (!(moved > accuracy) || round == MOST_ROUNDS) return;
    }
}

/* Drop the working rows that are zero, and compute the column. Return how many other rows it takes out of bounds. */
static whole violators_of(Column *c, whole j, double accuracy) {
    const whole p = c->p, K = c->K;
    whole kept = 0, count = 0;
    for (whole a = 0; a < c->d; a++) {
        int is_used = 0;
        for (whole k = 0; k < K; k++) is_used |= c->values[k * c->most + a] != 0;
        for (whole k = 0; k < K * c->most; k += c->most)
            c->values[k + kept] = c->values[k + a], c->shifts[k + kept] = c->shifts[k + a];
        c->rows[kept] = c->rows[a], kept += is_used;
    }
    c->d = kept, memset(c->column, 0, K * p * sizeof(real)), memset(c->peak, 0, p * sizeof(real));
    for (whole k = 0; k < K; k++) {
        real *restrict column = c->column + k * p, *restrict peak = c->peak;
        const real *S = c->S + (k * p + j) * p, weight = c->w[k];
        for (whole a = 0; a < c->d; a++) {
            const real factor = -c->values[k * c->most + a] / c->tau[k], *line = c->C + (k * p + c->rows[a]) * p;
            for (whole i = 0; i < p * (factor != 0); i++) column[i] += factor * line[i];
        }
        /* The working rows get their exact subgradients, which are feasible however early the descent has stopped. */
        for (whole a = 0; a < c->d; a++) column[c->rows[a]] = S[c->rows[a]] + c->shifts[k * c->most + a];
        for (whole i = 0; i < p; i++) {
            const real shift = weight * (column[i] - S[i]), size = shift < 0 ? -shift : shift;
            peak[i] = size > peak[i] ? size : peak[i];
        }
        column[j] = c->on_diagonal[k];
    }
    for (whole a = 0; a < c->d; a++) c->peak[c->rows[a]] = 0;
    for (whole i = 0; i < p; i++) {
        if (i == j || !(c->peak[i] > c->sparsity[j * p + i])) continue;
        double u[MOST_CLUSTERS];
        for (whole k = 0; k < K; k++) u[k] = c->w[k] * (c->column[k * p + i] - c->S[(k * p + j) * p + i]);
        const double factor = gauge(u, K, c->sparsity[j * p + i], c->fusion[j * p + i]);
        if (!(factor > 1)) continue;
        for (whole k = 0; k < K; k++) c->column[k * p + i] = c->S[(k * p + j) * p + i] + u[k] / c->w[k] / factor;
        const double excess = c->peak[i] * (1 - 1 / factor) * K;
        if (excess > accuracy) c->violators[count++] = (Violator){excess, i};
    }
    return count;
}

/* Solve column j and write it. Return the change, in about the objective's units; or -1 if theta is too dense. */
static double update(Column *c, whole j, double accuracy) {
    const whole p = c->p, K = c->K;
    memset(c->peak, 0, p * sizeof(real)), c->d = 0;
    for (whole k = 0; k < K; k++)
        for (whole i = 0; i < p; i++) c->peak[i] += c->theta[(k * p + j) * p + i] != 0;
    for (whole i = 0; i < p; i++) {
        if (i == j || c->peak[i] == 0) continue;
        for (whole k = 0; k < K; k++) c->values[k * c->most + c->d] = c->theta[(k * p + j) * p + i];
        c->rows[c->d++] = i;
    }
    for (int pass = 0;; pass++) {
        descend(c, j, accuracy);
        whole count = violators_of(c, j, accuracy);
        if (!count || pass == MOST_PASSES) break;
        qsort(c->violators, count, sizeof(Violator), worst_first);
        count = count < FEWEST_JOINING + c->d ? count : FEWEST_JOINING + c->d;
        if (c->d + count > c->most) return -1;
        for (whole a = 0; a < count; a++, c->d++) {
            for (whole k = 0; k < K; k++) c->values[k * c->most + c->d] = 0;
            c->rows[c->d] = c->violators[a].row;
        }
    }
    double change = 0;
    for (whole k = 0; k < K; k++) {
        real *line = c->C + (k * p + j) * p, *theta = c->theta + (k * p + j) * p, squares = 0;
        const real *column = c->column + k * p;
#pragma omp simd reduction(+ : squares)
        for (whole i = 0; i < p; i++) squares += (column[i] - line[i]) * (column[i] - line[i]);
        change += c->w[k] * squares * c->tau[k] * c->tau[k], memset(theta, 0, p * sizeof(real));
        for (whole a = 0; a < c->d; a++) theta[c->rows[a]] = c->values[k * c->most + a];
        theta[j] = c->tau[k], memcpy(line, column, p * sizeof(real));
        for (whole i = 0; i < p; i++) c->C[(k * p + i) * p + j] = column[i];
    }
    return change >= 0 ? change : -1;
}

/* Write each entry's U as the dual's variables: K in the L1 term's interval, and then one for each pair of clusters. */
static void write_variables(const Column *c, real *out) {
    const whole K = c->K, size = c->p * c->p;
    for (whole at = 0; at < size; at++) {
        const double sparsity = c->sparsity[at], fusion = c->fusion[at];
        double left[MOST_CLUSTERS], pairs[MOST_CLUSTERS * MOST_CLUSTERS / 2], moved = 1;
        int is_inside = 1;
        memset(pairs, 0, K * (K - 1) / 2 * sizeof(double));
        for (whole k = 0; k < K; k++)
            left[k] = c->w[k] * (c->C[k * size + at] - c->S[k * size + at]), is_inside &= fabs(left[k]) <= sparsity;
        /* Evening out the pairs, as far as their bounds allow, leaves the values that are smallest in every norm. */
        for (int round = 0; !is_inside && moved > 1e-8 * fusion && round < MOST_ROUNDS; round++) {
            moved = 0;
            for (whole k = 0, pair = 0; k < K; k++)
                for (whole l = k + 1; l < K; l++, pair++) {
                    const double own = fmin(fmax(pairs[pair] + (left[k] - left[l]) / 2, -fusion), fusion);
                    const double change = own - pairs[pair];
                    pairs[pair] = own, left[k] -= change, left[l] += change, moved = fmax(moved, fabs(change));
                }
        }
        /* Rounding must not take a variable off its bound, since that marks the entries that are not zero. */
        for (whole k = 0; k < K; k++)
            out[k * size + at] = fabs(left[k]) > sparsity - 3e-7 ? copysign(sparsity, left[k]) : left[k];
        for (whole pair = 0; pair < K * (K - 1) / 2; pair++) out[(K + pair) * size + at] = pairs[pair];
    }
}

/* Sweep until one changes less than a problem's tolerance. Its entry of `solved` says whether that happened. */
void sweep_columns(whole n_workers, whole n_tasks, const real *S, const double *weights, const real *bounds, real *C,
                   real *theta, const double *tolerances, real *variables, int32_t *solved, whole p, whole K,
                   whole most, whole max_sweeps, SCRATCH) {
    EACH_TASK {
        const whole size = p * p, M = K * (K + 1) / 2;
        real *own = reals + WORKER * n_reals;
        int32_t *rows = integers + WORKER * n_integers;
        Column c = {S + task * K * size, bounds + task * M * size, bounds + (task * M + M - 1) * size,
                    weights + task * K, C + task * K * size, theta + task * K * size, p, most, K};
        c.column = own, c.peak = c.column + K * p, c.values = c.peak + p, c.products = c.values + K * most;
        c.shifts = c.products + K * most, c.block = c.shifts + K * most;
        c.rows = rows, c.violators = (Violator *)(rows + most);
        double change = p;
        for (whole sweep = 0; sweep < max_sweeps && change > tolerances[task]; sweep++) {
            const double accuracy = fmin(fmax(ACCURACY * sqrt(change) / p, 1e-6), 1e-3);
            change = 0;
            for (whole j = 0, n_entries = 0; j < p && change >= 0; j++) {
                const double own_change = update(&c, j, accuracy);
                const int is_dense = (n_entries += c.d) > DENSE * K * sqrt(p) * (j + 4);
                change = own_change < 0 || is_dense ? -1 : change + own_change;
            }
        }
        solved[task] = change >= 0 && change <= tolerances[task];
        write_variables(&c, variables + task * M * size);
    }
}
