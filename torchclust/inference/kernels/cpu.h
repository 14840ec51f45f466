/* What the kernels for a CPU share. They are built once for each dtype, with REAL set to float or double. */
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
