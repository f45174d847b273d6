// What each elementwise instruction computes, with torch's answers at the edges.
//
// `one` takes numbers. `many`, where there is one, takes packs. If it holds only for some arguments, `covers`
// says which, and the rest go through `one`.
#pragma once

#include <cmath>

#include "cpu/pack.h"

namespace gvassm::GVASSM_TARGET::functions {

using V = Pack<double>;
using Bits = Pack<std::uint64_t>;

constexpr double kPi = 3.14159265358979323846, kInfinity = std::numeric_limits<double>::infinity();
constexpr double kSmallest = std::numeric_limits<double>::min(),
                 kLargest = std::numeric_limits<double>::max();

// The gamma functions' asymptotic series reach full precision from here on.
constexpr int kAsymptotic = 10;

template <class T>
GVASSM_INLINE T constant(double value) {
  return value - T{};
}

template <class T, class... Rest>
GVASSM_INLINE T polynomial(T x, double first, Rest... rest) {
  if constexpr (sizeof...(rest) == 0) {
    return constant<T>(first);
  } else {
    return first + x * polynomial(x, rest...);
  }
}

// For a positive, normal x = 2^e m with m near 1, log(m) = 2 atanh(s), where s = (m - 1) / (m + 1).
GVASSM_INLINE V log_lanes(V x) {
  constexpr std::uint64_t kRootHalf = 0x3fe6a09e667f3bcd, kOne = 0x3ff0000000000000,
                          kTwoTo52 = 0x4330000000000000;
  const Bits shifted = bit_cast<Bits>(x) + (kOne - kRootHalf);
  const V e = bit_cast<V>((shifted >> 52) | kTwoTo52) - (0x1p52 + 1023);
  const V f = bit_cast<V>((shifted & 0x000fffffffffffff) + kRootHalf) - 1.0;
  const V s = f / (2.0 + f), z = s * s, w = z * z;
  const V series = polynomial(w, 2. / 3, 2. / 7, 2. / 11, 2. / 15, 2. / 19) +
                   z * polynomial(w, 2. / 5, 2. / 9, 2. / 13, 2. / 17);
  return e * 0.6931471805599453 + (f - s * (f - z * series));
}

GVASSM_INLINE V expm1_lanes(V x) {
  const V near_zero = x * exp_series<1, 13, double>(x);
  return x * x < 0.1 ? near_zero : exp_lanes<double>(x) - 1.0;
}

// Moves x up to kAsymptotic, calling step(x, whether it moved) on the way.
template <class T, class Step>
GVASSM_INLINE T raised(T x, Step step) {
  for (int n = 0; n < kAsymptotic; ++n) {
    const auto low = x < double(kAsymptotic);
    step(x, low);
    x = low ? x + 1.0 : x;
  }
  return x;
}

template <class T, class Log>
GVASSM_INLINE T positive_digamma(T x, Log log) {
  T top{}, bottom = constant<T>(1);  // the sum of 1 / x, as one fraction
  x = raised(x, [&](T at, auto low) GVASSM_LAMBDA {
    top = low ? top * at + bottom : top;
    bottom = low ? bottom * at : bottom;
  });
  const T r = 1.0 / x, z = r * r;
  return log(x) - 0.5 * r - top / bottom -
         z * polynomial(z, 1. / 12, -1. / 120, 1. / 252, -1. / 240, 1. / 132, -691. / 32760, 1. / 12);
}

template <class T>
GVASSM_INLINE T positive_trigamma(T x) {
  T top{}, bottom = constant<T>(1);
  x = raised(x, [&](T at, auto low) GVASSM_LAMBDA {
    top = low ? top * (at * at) + bottom : top;
    bottom = low ? bottom * (at * at) : bottom;
  });
  const T r = 1.0 / x, z = r * r;
  return top / bottom + r + 0.5 * z +
         r * z * polynomial(z, 1. / 6, -1. / 30, 1. / 42, -1. / 30, 5. / 66, -691. / 2730, 7. / 6);
}

struct Scalar {};   // has only `one`
struct Cheap {};    // `many` is a few instructions, and holds everywhere
struct Guarded {};  // `many` holds where `covers` does

#define GVASSM_CHEAP(name, formula)                                                         \
  struct name : Cheap {                                                                     \
    template <class T>                                                                      \
    static GVASSM_INLINE T many(T a, [[maybe_unused]] T b, [[maybe_unused]] T c) {          \
      [[maybe_unused]] const T yes = constant<T>(1), no{};                                  \
      return formula;                                                                       \
    }                                                                                       \
    static GVASSM_INLINE double one(double a, double b, double c) { return many(a, b, c); } \
  };
GVASSM_CHEAP(add, a + b)
GVASSM_CHEAP(sub, a - b)
GVASSM_CHEAP(mul, (a * b))
GVASSM_CHEAP(div, a / b)
GVASSM_CHEAP(multiply_add, (a * b + c))
GVASSM_CHEAP(abs, a < no ? -a : a + no)
GVASSM_CHEAP(sign, a > no ? yes : a < no ? -yes : no)
GVASSM_CHEAP(maximum, a != a ? a : a > b ? a : b)
GVASSM_CHEAP(eq, a == b ? yes : no)
GVASSM_CHEAP(ne, a != b ? yes : no)
GVASSM_CHEAP(lt, a < b ? yes : no)
GVASSM_CHEAP(le, a <= b ? yes : no)
GVASSM_CHEAP(where, a != no ? b : c)
#undef GVASSM_CHEAP

#define GVASSM_SCALAR(name, formula)                                                   \
  struct name : Scalar {                                                               \
    static double one(double a, [[maybe_unused]] double b, double) { return formula; } \
  };
GVASSM_SCALAR(sin, std::sin(a))
GVASSM_SCALAR(cos, std::cos(a))
GVASSM_SCALAR(tan, std::tan(a))
GVASSM_SCALAR(asin, std::asin(a))
GVASSM_SCALAR(acos, std::acos(a))
GVASSM_SCALAR(atan, std::atan(a))
GVASSM_SCALAR(sinh, std::sinh(a))
GVASSM_SCALAR(cosh, std::cosh(a))
GVASSM_SCALAR(asinh, std::asinh(a))
GVASSM_SCALAR(erf, std::erf(a))
GVASSM_SCALAR(erfc, std::erfc(a))
GVASSM_SCALAR(floor, std::floor(a))
GVASSM_SCALAR(round, std::nearbyint(a))
GVASSM_SCALAR(pow, std::pow(a, b))
#undef GVASSM_SCALAR

// Holds between two bounds on the first argument. NaN is outside.
#define GVASSM_COVERS(lowest, highest)         \
  template <class T>                           \
  static GVASSM_INLINE auto covers(T a, T) {   \
    return (a >= (lowest)) & (a <= (highest)); \
  }

struct sqrt : Cheap {
  static double one(double a, double, double) { return std::sqrt(a); }
  static GVASSM_INLINE V many(V a, V, V) { return sqrt_lanes<double>(a); }
};

struct exp : Guarded {
  GVASSM_COVERS(-700.0, 700.0)
  static double one(double a, double, double) { return std::exp(a); }
  static GVASSM_INLINE V many(V a, V) { return exp_lanes<double>(a); }
};

struct expm1 : Guarded {
  GVASSM_COVERS(-kInfinity, 700.0)
  static double one(double a, double, double) { return std::expm1(a); }
  static GVASSM_INLINE V many(V a, V) { return expm1_lanes(a); }
};

struct tanh : Guarded {
  GVASSM_COVERS(-300.0, 300.0)
  static double one(double a, double, double) { return std::tanh(a); }
  static GVASSM_INLINE V many(V a, V) {
    const V grown = expm1_lanes(a + a);
    return grown / (grown + 2.0);
  }
};

struct log : Guarded {
  GVASSM_COVERS(kSmallest, kLargest)
  static double one(double a, double, double) { return std::log(a); }
  static GVASSM_INLINE V many(V a, V) { return log_lanes(a); }
};

struct log1p : Guarded {
  GVASSM_COVERS(-1 + 0x1p-53, 1e300)
  static double one(double a, double, double) { return std::log1p(a); }
  static GVASSM_INLINE V many(V a, V) {
    const V sum = 1.0 + a;
    return log_lanes(sum) + (a - (sum - 1.0)) / sum;  // The second term restores what the sum rounded off.
  }
};

struct xlogy : Guarded {
  template <class T>
  static GVASSM_INLINE auto covers(T a, T b) {
    return (b >= (a == 0.0 ? T{} : constant<T>(kSmallest))) & (b <= kLargest);
  }
  static double one(double a, double b, double) { return a == 0 && b == b ? 0 : a * std::log(b); }
  static GVASSM_INLINE V many(V a, V b) { return a * log_lanes(b); }  // which is finite at b = 0
};

struct lgamma : Guarded {
  GVASSM_COVERS(1e-300, 1e300)
  static double one(double a, double, double) {
    if (covers(a, a)) return positive(a, [](double x) { return std::log(x); });
    if (!(std::fabs(a) < kInfinity)) return a * a;
    if (a > 1) return a * (std::log(a) - 1);
    if (a > -1e-300) return -std::log(std::fabs(a));
    // By reflection, since std::lgamma writes to a global variable.
    return std::log(kPi / std::fabs(std::sin(kPi * (a - std::nearbyint(a))))) -
           one(std::fmin(1 - a, 1e300), 0, 0);
  }
  static GVASSM_INLINE V many(V a, V) { return positive(a, log_lanes); }

  template <class T, class Log>
  static GVASSM_INLINE T positive(T a, Log log) {
    T product = constant<T>(1);
    const T x = raised(a, [&](T at, auto low) GVASSM_LAMBDA { product = low ? product * at : product; });
    const T r = 1.0 / x;
    const T series =
        r * polynomial(r * r, 1. / 12, -1. / 360, 1. / 1260, -1. / 1680, 1. / 1188, -691. / 360360, 1. / 156);
    const T result = (x - 0.5) * log(x) - x + 0.5 * kLogTwoPi + series - log(product);
    return (a - 1.0) * (a - 2.0) == 0.0 ? T{} : result;
  }
};

struct digamma : Guarded {
  GVASSM_COVERS(1e-300, kLargest)
  static double one(double a, double, double) {
    if (a > 0) return positive_digamma(a, [](double x) { return std::log(x); });
    if (a == 0) return std::copysign(kInfinity, -a);
    if (a != a || a == std::floor(a)) return std::numeric_limits<double>::quiet_NaN();
    return one(1 - a, 0, 0) - kPi / std::tan(kPi * (a - std::trunc(a)));
  }
  static GVASSM_INLINE V many(V a, V) { return positive_digamma(a, log_lanes); }
};

struct trigamma : Guarded {
  GVASSM_COVERS(1e-100, kLargest)
  static double one(double a, double, double) {
    if (!(a <= 0)) return positive_trigamma(a);
    const double ratio = kPi / std::sin(kPi * a);
    return ratio * ratio - positive_trigamma(1 - a);
  }
  static GVASSM_INLINE V many(V a, V) { return positive_trigamma(a); }
};
#undef GVASSM_COVERS

}  // namespace gvassm::GVASSM_TARGET::functions
