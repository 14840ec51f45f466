/* The kernels for a CPU. reference.py defines what they compute, and compiled.py their arguments.
 *
 * The file is built once for each dtype, with REAL set to float or double. A problem's data is `width` lines of n
 * numbers: a Gram matrix, or the points' coordinates. Loops over rows have no branches, so that they are vectorized.
 */
#include <math.h>
#include <stdint.h>
#include <string.h>
#ifdef _OPENMP
#include <omp.h>
#define WORKER omp_get_thread_num()
#else
#define WORKER 0
#endif

typedef REAL real;
typedef int64_t whole;

#define EACH_TASK _Pragma("omp parallel for schedule(guided) num_threads(n_workers) if (n_workers > 1)") \
    for (whole task = 0; task < n_tasks; task++)
#define SCRATCH real *reals, whole n_reals, int32_t *integers, whole n_integers
#define POINTS const real *data, const real *norms, whole n, whole width, whole is_gram, whole n_starts
#define PROBLEM {data + task / n_starts * width * n, norms + task / n_starts * n, n, width, is_gram}

typedef struct {
    const real *data, *norms;
    whole n, width, is_gram;
} Problem;

/* The sum of the lines, each times a weight, for the `length` rows from `first` on. */
static inline void combine_block(real *restrict out, const real *weights, whole stride, const Problem *p, whole first,
                                 const int length) {
    real sums[64] = {0};
    for (whole line = 0; line < p->width; line++) {
        const real weight = weights[line * stride], *values = p->data + line * p->n + first;
#pragma GCC unroll 64
        for (int i = 0; i < length; i++) sums[i] += weight * values[i];
    }
    memcpy(out + first, sums, length * sizeof(real));
}

/* The same for all rows. A block's sums stay in registers, and the last block overlaps the one before it. */
static void combine(real *restrict out, const real *weights, whole stride, const Problem *p) {
    enum { VECTOR = 32 / sizeof(real) };
#define IN_BLOCKS(length) \
    for (whole i = 0; i < p->n; i += length) \
        combine_block(out, weights, stride, p, i + length > p->n ? p->n - length : i, length)
    if (p->n >= 8 * VECTOR) IN_BLOCKS(8 * VECTOR);
    else if (p->n >= 4 * VECTOR) IN_BLOCKS(4 * VECTOR);
    else if (p->n >= VECTOR) IN_BLOCKS(VECTOR);
    else IN_BLOCKS(1);
}

static real largest(const real *values, whole n, real least) {
#pragma omp simd reduction(max : least)
    for (whole i = 0; i < n; i++) least = values[i] > least ? values[i] : least;
    return least;
}

/* k-means++. `chances` holds a row's weight in the next draw, which is zero once it is a seed. */
static void seed(const Problem *p, const real *shares, whole n_clusters, real least, whole *restrict labels,
                 real *restrict scratch) {
    const whole n = p->n;
    real *restrict nearest = scratch, *restrict chances = scratch + n, *products = scratch + 2 * n;
    for (whole i = 0; i < n; i++) nearest[i] = INFINITY, chances[i] = 1, labels[i] = 0;
    for (whole cluster = 0; cluster < n_clusters; cluster++) {
        double total = 0, passed = 0;
#pragma omp simd reduction(+ : total)
        for (whole i = 0; i < n; i++) total += chances[i];
        const real wanted = (1 - shares[cluster]) * (real)total;
        whole chosen = 0;
        for (whole i = 0; i < n; i++) {
            if (chances[i] == 0) continue;
            chosen = i;
            if ((real)(passed += chances[i]) >= wanted) break;
        }
        const real *inner = p->is_gram ? p->data + chosen * n : products, own = p->norms[chosen];
        if (!p->is_gram) combine(products, p->data + chosen, n, p);
        nearest[chosen] = -1, labels[chosen] = cluster;
#pragma omp simd
        for (whole i = 0; i < n; i++) {
            const real square = p->norms[i] + own - 2 * inner[i], distance = square > 0 ? square : 0;
            const real before = nearest[i], after = distance < before ? distance : before;
            const real chance = after > least ? after : least;
            labels[i] = distance < before ? cluster : labels[i];
            nearest[i] = after, chances[i] = after < 0 ? 0 : chance;
        }
    }
}

void seed_labels(whole n_workers, whole n_tasks, POINTS, const real *shares, const whole *sizes, whole *labels,
                 whole n_shares, double least, SCRATCH) {
    EACH_TASK {
        const Problem p = PROBLEM;
        seed(&p, shares + task * n_shares, sizes[task], least, labels + task * n, reals + WORKER * n_reals);
    }
}

void spectral_halves(whole n_workers, whole n_tasks, POINTS, const real *vectors, whole *labels, whole power, SCRATCH) {
    EACH_TASK {
        const Problem p = PROBLEM;
        real *vector = reals + WORKER * n_reals, *weights = vector + n;
        memcpy(vector, vectors + task * n, n * sizeof(real));
        for (whole step = 0; step < power; step++) {
            if (is_gram) memcpy(weights, vector, n * sizeof(real));
            for (whole line = 0; line < width && !is_gram; line++) {
                real sum = 0;
#pragma omp simd reduction(+ : sum)
                for (whole i = 0; i < n; i++) sum += p.data[line * n + i] * vector[i];
                weights[line] = sum;
            }
            combine(vector, weights, 1, &p);
            real top = 0;
#pragma omp simd reduction(max : top)
            for (whole i = 0; i < n; i++) {
                const real size = vector[i] < 0 ? -vector[i] : vector[i];
                top = size > top ? size : top;
            }
            for (whole i = 0; i < n; i++) vector[i] /= top;
        }
        for (whole i = 0; i < n; i++) labels[task * n + i] = vector[i] > 0;
    }
}

/* One start of Hartigan's k-means. */
typedef struct {
    whole n_clusters;
    int32_t *labels, *changed;
    real *sizes, *squares; /* Each cluster's rows, and the squared length of their sum. */
    real *sums;            /* (K, width) the sums of the clusters' lines. For a Gram matrix they are `toward`. */
    real *toward;          /* (K, n) each row's inner product with each cluster's sum. */
} Partition;

static void add_row(const Problem *p, Partition *c, whole row, int32_t cluster, real sign) {
    if (cluster < 0) return;
    real *restrict sums = c->sums + cluster * p->width;
    if (p->is_gram)
        for (whole j = 0; j < p->n; j++) sums[j] += sign * p->data[row * p->n + j];
    else
        for (whole j = 0; j < p->width; j++) sums[j] += sign * p->data[j * p->n + row];
    c->sizes[cluster] += sign, c->changed[cluster] = 1;
}

/* Take the `wanted` labels, at a cost that follows the rows that move. Return the between-cluster sum of squares. */
static real relabel(const Problem *p, Partition *c, const int32_t *wanted) {
    for (whole i = 0; i < p->n; i++) {
        if (wanted[i] == c->labels[i]) continue;
        add_row(p, c, i, c->labels[i], -1);
        add_row(p, c, i, c->labels[i] = wanted[i], 1);
    }
    double between = 0;
    for (int32_t k = 0; k < c->n_clusters; k++) {
        if (c->changed[k]) {
            real *toward = c->toward + k * p->n, square = 0;
            if (!p->is_gram) combine(toward, c->sums + k * p->width, 1, p);
#pragma omp simd reduction(+ : square)
            for (whole i = 0; i < p->n; i++) square += toward[i] * (real)(c->labels[i] == k);
            c->squares[k] = square, c->changed[k] = 0;
        }
        between += c->sizes[k] > 0 ? (double)c->squares[k] / c->sizes[k] : -INFINITY;
    }
    return between;
}

/* Give each row its best other cluster, and the gain from moving there. */
static void best_moves(const Problem *p, const Partition *c, real *restrict gains, real *restrict cheapest,
                       int32_t *restrict targets) {
    const whole n = p->n;
    const int32_t *labels = c->labels;
    const real *norms = p->norms;
    for (whole i = 0; i < n; i++) gains[i] = 0, cheapest[i] = INFINITY, targets[i] = labels[i];
    for (int32_t k = 0; k < c->n_clusters; k++) {
        const real count = c->sizes[k], size = count > 1 ? count : 1, *toward = c->toward + k * n;
        const real slope = -2 / size, center = c->squares[k] / (size * size);
        const real leaving = count > 1 ? count / (count - 1) : 0, joining = count / (count + 1);
#pragma omp simd
        for (whole i = 0; i < n; i++) {
            const real distance = toward[i] * slope + center + norms[i];
            const real join = distance * joining + (labels[i] == k ? (real)INFINITY : 0), before = cheapest[i];
            const int32_t target = targets[i];
            gains[i] += distance * (labels[i] == k ? leaving : 0);
            targets[i] = target + (k - target) * (join <= before);
            cheapest[i] = join < before ? join : before;
        }
    }
    for (whole i = 0; i < n; i++) gains[i] -= cheapest[i];
}

void hartigan(whole n_workers, whole n_tasks, POINTS, const whole *starts, const whole *sizes, whole *found,
              real *objectives, whole max_steps, double share, double eps, whole roundings, SCRATCH) {
    EACH_TASK {
        const Problem p = PROBLEM;
        const whole K = sizes[task];
        real *gains = reals + WORKER * n_reals, *cheapest = gains + n, *state = cheapest + n;
        int32_t *wanted = integers + WORKER * n_integers, *fallback = wanted + n, *targets = fallback + n;
        real *toward = state + 2 * K;
        Partition c = {K, targets + n, targets + 2 * n, state, state + K, is_gram ? toward : toward + K * n, toward};
        memset(state, 0, K * (2 + n + (is_gram ? 0 : width)) * sizeof(real));
        memset(c.changed, 0, K * sizeof(int32_t));
        for (whole i = 0; i < n; i++) {
            const whole label = starts[task * n + i];
            wanted[i] = label >= 0 && label < K ? label : -1, c.labels[i] = -1;
        }
        const real rounding = roundings * largest(p.norms, n, 0);
        real between = relabel(&p, &c, wanted), previous = -INFINITY;
        for (whole step = 1; step < max_steps; step++) {
            if (between <= previous && previous > -INFINITY) {
                previous = -INFINITY, between = relabel(&p, &c, fallback);
                continue;
            }
            best_moves(&p, &c, gains, cheapest, targets);
            const real best = largest(gains, n, 0), tolerance = (real)eps * ((between > 0 ? between : 0) + rounding);
            if (!(best > tolerance)) break;
            const real enough = (real)share * best > tolerance ? (real)share * best : tolerance;
            for (whole i = 0; i < n; i++) wanted[i] = c.labels[i] + (targets[i] - c.labels[i]) * (gains[i] > enough);
            whole mover = 0;
            while (mover < n - 1 && gains[mover] != best) mover++;
            memcpy(fallback, c.labels, n * sizeof(int32_t));
            fallback[mover] = targets[mover];
            previous = between, between = relabel(&p, &c, wanted);
        }
        for (whole i = 0; i < n; i++) found[task * n + i] = c.labels[i];
        objectives[task] = between;
    }
}

/* Sparse k-means' weights. Values are measured down from the largest, and those above `cut` are kept. */
void sparse_weights(whole n_workers, whole n_tasks, const real *between, const double *bounds, real *weights, whole p,
                    double tie, SCRATCH) {
    EACH_TASK {
        const real *values = between + task * p;
        const double bound = bounds[task], top = largest(values, p, 0), scale = top > 0 ? 1 / top : 1;
        double cut = -2, before = 0, level = 0, mean = 0, slope;
        int slack;
        for (;;) {
            double count = 0, sum = 0, squares = 0;
#pragma omp simd reduction(+ : count, sum, squares)
            for (whole j = 0; j < p; j++) {
                const double below = (values[j] - top) * scale, kept = below > cut ? 1 : 0;
                count += kept, sum += kept * below, squares += kept * below * below;
            }
            const double length = sqrt(squares + 2 * sum + count);
            slack = before == 0 && (top == 0 || sum + count <= bound * length);
            if (slack) {
                slope = top > 0 ? 1 / length : 0;
                break;
            }
            level = bound / count, mean = sum / count, squares -= sum * mean;
            slope = squares > tie * count ? sqrt(fmax(1 - bound * level, 0) / squares) : 0;
            if (count == before || slope == 0) break;
            cut = fmax(cut, mean - level / slope), before = count;
        }
        for (whole j = 0; j < p; j++) {
            const double below = (values[j] - top) * scale;
            const double weight = slack ? values[j] * scale * slope : level + (below - mean) * slope;
            weights[task * p + j] = (below <= cut) | (weight < 0) ? 0 : weight;
        }
    }
}
