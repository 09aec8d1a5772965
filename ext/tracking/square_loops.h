/* The field of a square loop at many points, compiled once for each instruction set and chosen at run time.
 * No sum runs across points, so every set gives the same bits. */
#include <math.h>
#include <stddef.h>

#define LOOP_PARAMETERS                                                                                          \
    ptrdiff_t count, const double *restrict us, const double *restrict vs, const double *restrict ws, double u0, \
        double v0, double w0, double side, double turns, double *restrict hu, double *restrict hv, double *restrict hw
#define LOOP_ARGUMENTS count, us, vs, ws, u0, v0, w0, side, turns, hu, hv, hw

/* Adds H for one ampere in a loop about (u0, v0, w0), whose normal is w. By Biot-Savart, a wire of length L whose ends
 * are a and b away gives L (a + b) / (2 pi a b ((a + b)^2 - L^2)) times its direction crossed with the point's offset. */
static inline __attribute__((always_inline)) void add_loop_field_plain(LOOP_PARAMETERS) {
    const double half = side / 2, square = side * side, scale = turns * side / 6.283185307179586;
    for (ptrdiff_t i = 0; i < count; i++) {
        const double w = ws[i] - w0, ww = w * w;
        const double east = us[i] - u0 - half, west = east + side, north = vs[i] - v0 - half, south = north + side;
        const double e2 = east * east + ww, w2 = west * west + ww, n2 = north * north, s2 = south * south;
        const double en = sqrt(e2 + n2), es = sqrt(e2 + s2), wn = sqrt(w2 + n2), wsouth = sqrt(w2 + s2);
        const double sum_e = en + es, sum_w = wn + wsouth, sum_n = en + wn, sum_s = es + wsouth;
        const double de = en * es * (sum_e * sum_e - square), dw = wn * wsouth * (sum_w * sum_w - square);
        const double dn = en * wn * (sum_n * sum_n - square), ds = es * wsouth * (sum_s * sum_s - square);
        /* One division serves all four wires. */
        const double across = de * dw, along = dn * ds, all = scale / (across * along);
        const double by_across = all * along, by_along = all * across;
        const double fe = sum_e * dw * by_across, fw = sum_w * de * by_across;
        const double fn = sum_n * ds * by_along, fs = sum_s * dn * by_along;
        hu[i] += w * (fe - fw);
        hv[i] += w * (fn - fs);
        hw[i] += (fw * west - fe * east) + (fs * south - fn * north);
    }
}

#if defined(__x86_64__)
__attribute__((target("avx2"))) static void add_loop_field_avx2(LOOP_PARAMETERS) {
    add_loop_field_plain(LOOP_ARGUMENTS);
}

__attribute__((target("avx512f"))) static void add_loop_field_avx512(LOOP_PARAMETERS) {
    add_loop_field_plain(LOOP_ARGUMENTS);
}
#endif

static void add_loop_field(LOOP_PARAMETERS) {
#if defined(__x86_64__)
    if (__builtin_cpu_supports("avx2")) {
        (__builtin_cpu_supports("avx512f") ? add_loop_field_avx512 : add_loop_field_avx2)(LOOP_ARGUMENTS);
        return;
    }
#endif
    add_loop_field_plain(LOOP_ARGUMENTS);
}
