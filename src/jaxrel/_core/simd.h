// The widest vector of doubles that this build may use, and what the kernels do with it.
//
// Code that is generic in a `Number` runs one problem in a double, or one in each lane of a `Vec`.
// Contraction is off and every fused multiply-add is written out, so both give the same bits.
#pragma once

#include <math.h>
#include <stdint.h>
#include <string.h>

#if defined(__x86_64__)
#include <immintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

#if defined(__AVX512F__)
constexpr int kLanes = 8;
#elif defined(__AVX2__)
constexpr int kLanes = 4;
#else
constexpr int kLanes = 2;
#endif

using Index = int64_t;
typedef double Vec __attribute__((vector_size(8 * kLanes)));
typedef int64_t Mask __attribute__((vector_size(8 * kLanes)));

constexpr double kEpsilon = __DBL_EPSILON__, kTiny = __DBL_MIN__, kHuge = __DBL_MAX__;
constexpr double kInfinity = __builtin_inf(), kNaN = __builtin_nan("");

template <class Number>
constexpr int kLanesOf = sizeof(Number) / sizeof(double);

template <class Number>
double& lane(Number& x, int index) {
  return reinterpret_cast<double*>(&x)[index];
}

template <class Number = Vec>
Number filled(double x) {
  return x - Number{};
}

// A number of one problem in every lane of `T`; a vector of problems as it is.
template <class T = Vec, class Number>
T widened(Number x) {
  return x - T{};
}

template <class T = Vec>
T load(const void* from) {
  T x;
  memcpy(&x, from, sizeof x);
  return x;
}

template <class T>
void store(void* to, T x) {
  memcpy(to, &x, sizeof x);
}

// Separate loads, which are faster than the gather instruction on most processors.
inline Vec gather(const double* x, const int32_t* at) {
#if defined(__AVX512F__)
  return Vec{x[at[0]], x[at[1]], x[at[2]], x[at[3]], x[at[4]], x[at[5]], x[at[6]], x[at[7]]};
#elif defined(__AVX2__)
  return Vec{x[at[0]], x[at[1]], x[at[2]], x[at[3]]};
#else
  return Vec{x[at[0]], x[at[1]]};
#endif
}

// a·b + c, rounded once where the processor can.
inline Vec mul_add(Vec a, Vec b, Vec c) {
#if defined(__AVX512F__)
  return _mm512_fmadd_pd(a, b, c);
#elif defined(__AVX2__)
  return _mm256_fmadd_pd(a, b, c);
#elif defined(__aarch64__)
  return vfmaq_f64(c, a, b);
#else
  return a * b + c;
#endif
}

inline double mul_add(double a, double b, double c) {
#if defined(__AVX2__) || defined(__aarch64__)
  return __builtin_fma(a, b, c);
#else
  return a * b + c;
#endif
}

inline double sum_of_lanes(Vec x) {
  double total = 0;
  for (int i = 0; i < kLanes; i++) total += x[i];
  return total;
}

// Whether any lane is not 0.
inline bool any(double x) { return x != 0; }

inline bool any(Vec x) {
#if defined(__AVX512F__)
  return _mm512_cmp_pd_mask(x, Vec{}, _CMP_NEQ_UQ);
#elif defined(__AVX2__)
  return _mm256_movemask_pd(_mm256_cmp_pd(x, Vec{}, _CMP_NEQ_UQ));
#else
  return x[0] != 0 || x[1] != 0;
#endif
}

template <class T>
T lesser(T a, T b) {
  return b < a ? b : a;
}

template <class T>
T greater(T a, T b) {
  return b > a ? b : a;
}

// The greater of the two, or NaN if either is.
template <class Number>
Number greater_or_nan(Number a, Number b) {
  return b != b ? b : greater(a, b);
}

// 2^exponent for whole exponents up to 1023; 0 below the normal numbers.
inline Vec power_of_two(Vec exponent) {
  const Vec biased = lesser(greater(exponent, filled(-1023)), filled(1023)) + (1023 + 0x1p52);
  return Vec((Mask(biased) & 2047) << 52);
}

inline double power_of_two(Index exponent) { return power_of_two(filled(exponent))[0]; }

constexpr Index ceil_div(Index a, Index b) { return (a + b - 1) / b; }
constexpr Index round_up(Index a, Index b) { return ceil_div(a, b) * b; }

// Subnormal numbers count as 0 while this lives. They do in XLA too, and they are very slow.
class FlushSubnormals {
#if defined(__x86_64__)
  unsigned saved_ = _mm_getcsr();

 public:
  FlushSubnormals() { _mm_setcsr(saved_ | 0x8040); }
  ~FlushSubnormals() { _mm_setcsr(saved_); }
#elif defined(__aarch64__)
  uint64_t saved_;

 public:
  FlushSubnormals() {
    asm volatile("mrs %0, fpcr" : "=r"(saved_));
    asm volatile("msr fpcr, %0" : : "r"(saved_ | 1 << 24));
  }
  ~FlushSubnormals() { asm volatile("msr fpcr, %0" : : "r"(saved_)); }
#else
 public:
  FlushSubnormals() {}
#endif
};
