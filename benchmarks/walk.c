/* The plain way to sample chain paths: xoshiro256++ and a scan of cumulative probabilities. */
#include <math.h>
#include <stdint.h>

static inline uint64_t rotate(uint64_t x, int k) { return x << k | x >> (64 - k); }

/* next is -1 for a miss and -2 for a hit. Writes the sums of Y and of Y². */
void walk(long paths, int start, const int *first, const int *next, const double *cumulative,
          const double *log_ratio, const uint64_t *seed, double *sums) {
  uint64_t a = seed[0], b = seed[1], c = seed[2], d = seed[3];
  double sum = 0, squares = 0;
  for (long path = 0; path < paths; path++) {
    int state = start;
    double weight = 0;
    while (state >= 0) {
      double u = ((rotate(a + d, 23) + a) >> 11) * 0x1p-53;
      uint64_t t = b << 17;
      c ^= a, d ^= b, b ^= c, a ^= d, c ^= t, d = rotate(d, 45);
      int edge = first[state];
      while (u >= cumulative[edge]) edge++;
      weight += log_ratio[edge];
      state = next[edge];
    }
    if (state == -2) {
      double y = exp(weight);
      sum += y, squares += y * y;
    }
  }
  sums[0] = sum, sums[1] = squares;
}
