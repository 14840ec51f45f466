/* K-means and the sparse weights. reference.py defines what they compute, and compiled.py their arguments.
 *
 * A problem's data is `width` lines of n numbers: a Gram matrix, or the points' coordinates. Loops over rows have no
 * branches, so that they are vectorized.
 */
#include "cpu.h"

#define POINTS const real *data, const real *norms, whole n, whole width, whole is_gram, whole n_starts
#define PROBLEM {data + task / n_starts * width * n, norms + task / n_starts * n, n, width, is_gram}

/* Call a function on blocks of rows of a constant length, of up to so many vectors, so that its numbers stay in
 * registers. The last block overlaps the one before it. */
#define VECTOR (32 / (int)sizeof(real))
#define BLOCKS_OF(length, function, ...) \
    for (whole i = 0; i < p->n; i += length) function(__VA_ARGS__, i + length > p->n ? p->n - length : i, length)
#define IN_BLOCKS(vectors, ...) \
    if (p->n >= 2 * vectors * VECTOR) BLOCKS_OF(vectors * VECTOR, __VA_ARGS__); \
    else if (p->n >= vectors * VECTOR / 2) BLOCKS_OF(vectors * VECTOR / 2, __VA_ARGS__); \
    else if (p->n >= VECTOR) BLOCKS_OF(VECTOR, __VA_ARGS__); \
    else BLOCKS_OF(1, __VA_ARGS__)
#define INLINE static inline __attribute__((always_inline))

typedef struct {
    const real *data, *norms;
    whole n, width, is_gram;
} Problem;

/* The sum of the lines, each times a weight, for the `length` rows from `first` on. */
INLINE void combine_block(real *restrict out, const real *weights, whole stride, const Problem *p, whole first,
                                 const int length) {
    real sums[64] = {0};
    for (whole line = 0; line < p->width; line++) {
        const real weight = weights[line * stride], *values = p->data + line * p->n + first;
#pragma GCC unroll 64
        for (int i = 0; i < length; i++) sums[i] += weight * values[i];
    }
    memcpy(out + first, sums, length * sizeof(real));
}

static void combine(real *restrict out, const real *weights, whole stride, const Problem *p) {
    IN_BLOCKS(8, combine_block, out, weights, stride, p);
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
    real size, square;     /* The rows, and the squared length of their sum. */
    real slope, center;    /* A row's squared distance to the mean is toward * slope + center + its norm. */
    real leaving, joining; /* What multiplies that distance when the row leaves, and when it joins. */
} Cluster;

typedef struct {
    whole n_clusters;
    int32_t *labels, *changed;
    Cluster *clusters;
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
    c->clusters[cluster].size += sign, c->changed[cluster] = 1;
}

static real sum_within(const real *values, const int32_t *labels, int32_t cluster, whole n) {
    real lanes[8] = {0};
    whole first = 0;
    for (; first + 8 <= n; first += 8) {
#pragma omp simd
        for (int i = 0; i < 8; i++) {
            const real value = values[first + i];
            lanes[i] += labels[first + i] == cluster ? value : 0;
        }
    }
    real sum = ((lanes[0] + lanes[1]) + (lanes[2] + lanes[3])) + ((lanes[4] + lanes[5]) + (lanes[6] + lanes[7]));
    for (; first < n; first++) sum += labels[first] == cluster ? values[first] : 0;
    return sum;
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
        Cluster *own = c->clusters + k;
        if (c->changed[k]) {
            if (!p->is_gram) combine(c->toward + k * p->n, c->sums + k * p->width, 1, p);
            const real square = sum_within(c->toward + k * p->n, c->labels, k, p->n);
            const real count = own->size, size = count > 1 ? count : 1, leaving = count > 1 ? count / (count - 1) : 0;
            *own = (Cluster){count, square, -2 / size, square / (size * size), leaving, count / (count + 1)};
            c->changed[k] = 0;
        }
        between += own->size > 0 ? (double)own->square / own->size : -INFINITY;
    }
    return between;
}

/* Give some rows their best other cluster, and the gain from moving there. */
INLINE void moves_block(const Problem *p, const Partition *c, real *restrict gains, int32_t *restrict targets,
                        whole first, const int length) {
    real labels[16], leave[16], cheapest[16], nearest[16];
    const real *norms = p->norms + first;
    for (int i = 0; i < length; i++) labels[i] = nearest[i] = c->labels[first + i], leave[i] = 0, cheapest[i] = INFINITY;
    for (whole k = 0; k < c->n_clusters; k++) {
        const Cluster own = c->clusters[k];
        const real *toward = c->toward + k * p->n + first, number = k;
#pragma omp simd
        for (int i = 0; i < length; i++) {
            const real distance = toward[i] * own.slope + own.center + norms[i], before = cheapest[i];
            const real out = distance * own.leaving, in = distance * own.joining, left = leave[i], target = nearest[i];
            const real join = labels[i] == number ? (real)INFINITY : in;
            leave[i] = labels[i] == number ? out : left;
            nearest[i] = join <= before ? number : target;
            cheapest[i] = join < before ? join : before;
        }
    }
    for (int i = 0; i < length; i++) gains[first + i] = leave[i] - cheapest[i], targets[first + i] = nearest[i];
}

static void best_moves(const Problem *p, const Partition *c, real *gains, int32_t *targets) {
    IN_BLOCKS(2, moves_block, p, c, gains, targets);
}

void hartigan(whole n_workers, whole n_tasks, POINTS, const whole *starts, const whole *sizes, whole *found,
              real *objectives, whole max_steps, double share, double eps, whole roundings, SCRATCH) {
    EACH_TASK {
        const Problem p = PROBLEM;
        const whole K = sizes[task];
        real *gains = reals + WORKER * n_reals, *state = gains + n;
        int32_t *wanted = integers + WORKER * n_integers, *fallback = wanted + n, *targets = fallback + n;
        real *toward = state + 6 * K;
        Partition c = {K, targets + n, targets + 2 * n, (Cluster *)state, is_gram ? toward : toward + K * n, toward};
        memset(state, 0, K * (6 + n + (is_gram ? 0 : width)) * sizeof(real));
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
            best_moves(&p, &c, gains, targets);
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
