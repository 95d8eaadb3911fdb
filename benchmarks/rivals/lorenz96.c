/* Lorenz-96 under RK4 with a hand-written adjoint: the 4D-Var cost and its gradient.
 * Arrays carry two halo cells on each side, so that the inner loops vectorize. */
#include <string.h>

static void wrap(double *x, long n) {
    x[-2] = x[n - 2], x[-1] = x[n - 1], x[n] = x[0], x[n + 1] = x[1];
}

#define TENDENCY(x, i) ((x[i + 1] - x[i - 2]) * x[i - 1] - x[i] + forcing)
#define TENDENCY_ADJOINT(x, a, i) \
    (a[i - 1] * x[i - 2] - a[i + 2] * x[i + 1] + a[i + 1] * (x[i + 2] - x[i - 1]) - a[i])

/* next = x + c f(at), sum = base + b f(at) */
static void stage(long n, double forcing, double c, double b, const double *x, const double *at,
                  const double *base, double *restrict next, double *sum) {
    for (long i = 0; i < n; i++) {
        double slope = TENDENCY(at, i);
        next[i] = x[i] + c * slope;
        sum[i] = base[i] + b * slope;
    }
    wrap(next, n);
}

/* With g = f'(at)^T a: next = b adjoint + c g, sum = base + g */
static void stage_adjoint(long n, double c, double b, const double *adjoint, const double *at,
                          const double *a, const double *base, double *restrict next, double *sum) {
    for (long i = 0; i < n; i++) {
        double g = TENDENCY_ADJOINT(at, a, i);
        next[i] = b * adjoint[i] + c * g;
        sum[i] = base[i] + g;
    }
    wrap(next, n);
}

/* J = |v|^2 / 2 + sum over every `every`-th step of |x_k - y|^2 / 2, with x_0 = xb + std v.
 * `work` holds (4 steps + 5) (n + 4) values: all the stages are stored. */
double cost_and_gradient(long n, long steps, long every, double dt, double forcing, double std,
                         const double *xb, const double *v, const double *y, double *gradient,
                         double *work) {
    long row = n + 4;
    double *first = work + 2, cost = 0;
    double *adjoint = first + (4 * steps + 1) * row, *sum = adjoint + row;
    double *a = sum + row, *b = a + row;
#pragma omp simd reduction(+ : cost)
    for (long i = 0; i < n; i++) first[i] = xb[i] + std * v[i], cost += v[i] * v[i];
    wrap(first, n);
    for (long k = 0; k < steps; k++) {
        double *x = first + 4 * k * row, *out = x + 4 * row, *last = x + 3 * row;
        stage(n, forcing, dt / 2, dt / 6, x, x, x, x + row, sum);
        stage(n, forcing, dt / 2, dt / 3, x, x + row, sum, x + 2 * row, sum);
        stage(n, forcing, dt, dt / 3, x, x + 2 * row, sum, last, sum);
        for (long i = 0; i < n; i++) out[i] = sum[i] + dt / 6 * TENDENCY(last, i);
        wrap(out, n);
    }
    memset(adjoint, 0, n * sizeof(double));
    for (long k = steps - 1; k >= 0; k--) {
        const double *x = first + 4 * k * row, *out = x + 4 * row;
        if ((k + 1) % every == 0) {
            const double *observed = y + ((k + 1) / every - 1) * n;
#pragma omp simd reduction(+ : cost)
            for (long i = 0; i < n; i++) {
                double misfit = out[i] - observed[i];
                adjoint[i] += misfit, cost += misfit * misfit;
            }
        }
        for (long i = 0; i < n; i++) a[i] = dt / 6 * adjoint[i];
        wrap(a, n);
        stage_adjoint(n, dt, dt / 3, adjoint, x + 3 * row, a, adjoint, b, sum);
        stage_adjoint(n, dt / 2, dt / 3, adjoint, x + 2 * row, b, sum, a, sum);
        stage_adjoint(n, dt / 2, dt / 6, adjoint, x + row, a, sum, b, sum);
        for (long i = 0; i < n; i++) adjoint[i] = sum[i] + TENDENCY_ADJOINT(x, b, i);
    }
    for (long i = 0; i < n; i++) gradient[i] = v[i] + std * adjoint[i];
    return cost / 2;
}
