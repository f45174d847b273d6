// The block recursions over one whole series, and the kernels that run them over a batch.
#pragma once

#include "core/kernels.h"
#include "core/recursions.h"
#include "cpu/columns.h"
#include "cpu/parallel.h"

namespace gvassm::GVASSM_TARGET {

// Calls body(q), with q a compile-time constant up to Largest. Unrolling cubic work beyond 4 costs minutes of
// every installation.
template <int Largest = 4, int Q = 1, class Body>
auto with_block_size(Index q, const Body& body) {
  if constexpr (Q > Largest) {
    return body(q);
  } else {
    return q == Q ? body(Fixed<Q>{}) : with_block_size<Largest, Q + 1>(q, body);
  }
}

// Calls body(i) for each i below a size, unrolled if that is fixed.
template <class Body>
GVASSM_INLINE void for_each_index(Index size, const Body& body) {
  for (Index i = 0; i < size; ++i) body(i);
}
template <int N, class Body>
GVASSM_INLINE void for_each_index(Fixed<N>, const Body& body) {
  GVASSM_UNROLL for (Index i = 0; i < N; ++i) body(i);
}

// One member of a batch of Blocks.
template <class T>
struct Series {
  T *diagonal, *below;
  Index times, area;

  GVASSM_INLINE T* diag(Index t) const { return t < times ? diagonal + t * area : nullptr; }
  GVASSM_INLINE T* sub(Index t) const { return t >= 0 && t + 1 < times ? below + t * area : nullptr; }
  GVASSM_INLINE Series<const T> view() const { return {diagonal, below, times, area}; }
};

template <class T>
GVASSM_INLINE Series<T> series(const Blocks<T>& blocks, Index times, Index q, Index member = 0) {
  const Index area = q * q;
  return {blocks.diag + member * times * area, blocks.sub + member * (times - 1) * area, times, area};
}

// x = C^-1 rhs or C^-T rhs, where x may be rhs. Returns the time of a breakdown.
template <bool Transpose, class T>
Index solve_rows(Series<const T> c, Index q, const T* rhs, T* x) {
  for (Index step = 0; step < c.times; ++step) {
    const Index t = Transpose ? c.times - 1 - step : step;
    T* now = x + t * q;
    if (x != rhs) copy(q, now, rhs + t * q);
    if constexpr (Transpose) {
      solve_transposed_step(q, c.diag(t), c.sub(t), now + q, now);
    } else {
      solve_step(q, c.diag(t), c.sub(t - 1), t ? now - q : now, now);
    }
    if (!(all_finite(q, now) && has_finite_diagonal(q, c.diag(t)))) return t;
  }
  return kNoFailure;
}

// The same, for a small fixed size. The latest solution stays in registers, and the blocks are fetched early,
// since the chain of dependent operations keeps the processor from running ahead to them.
template <bool Transpose, class T, int Q>
Index solve_rows(Series<const T> c, Fixed<Q>, const T* rhs, T* x) {
  constexpr Index kAhead = 16;
  T last[Q] = {};
  for (Index step = 0; step < c.times; ++step) {
    const Index t = Transpose ? c.times - 1 - step : step;
    const T *l = c.diagonal + t * Q * Q, *m = c.sub(Transpose ? t : t - 1);
    if (step + kAhead + 1 < c.times) {
      GVASSM_UNROLL for (Index at = 0; at < Q * Q; at += 64 / sizeof(T)) {
        __builtin_prefetch(l + (Transpose ? -kAhead : kAhead) * Q * Q + at);
        __builtin_prefetch(c.below + (Transpose ? t - kAhead : t + kAhead) * Q * Q + at);
      }
    }
    T now[Q], zero = 0;
    GVASSM_UNROLL for (int n = 0; n < Q; ++n) {
      const int i = Transpose ? Q - 1 - n : n;
      T entry = rhs[t * Q + i];
      GVASSM_UNROLL for (int k = 0; k < Q; ++k) {
        const int j = Transpose ? Q - 1 - k : k;
        if (m) entry -= m[Transpose ? j * Q + i : i * Q + j] * last[j];
      }
      GVASSM_UNROLL for (int k = 0; k < n; ++k) {
        const int j = Transpose ? Q - 1 - k : k;
        entry -= l[Transpose ? j * Q + i : i * Q + j] * now[j];
      }
      now[i] = entry * (T(1) / l[i * Q + i]);
      zero += now[i] * (l[i * Q + i] * T(0));  // NaN unless the result and the pivot are both finite
    }
    GVASSM_UNROLL for (int i = 0; i < Q; ++i) x[t * Q + i] = last[i] = now[i];
    if (zero != T(0)) return t;
  }
  return kNoFailure;
}

template <class T>
Index solve_series(Series<const T> c, Index factors, const T* rhs, T* x, bool transpose) {
  return with_block_size<8>(factors, [=](auto q) {
    return transpose ? solve_rows<true>(c, q, rhs, x) : solve_rows<false>(c, q, rhs, x);
  });
}

// add_precision_step and cholesky_step at every time, on whole columns. Entries above a diagonal are carried
// along unused, and cleared at the end.
template <class T>
Index factorise_by_columns(Series<const T> c, Series<T> k) {
  using Block = Columns<T>;
  using Column = typename Block::Column;
  const Column row = {0, 1, 2, 3};
  Block before{};  // what the blocks to the left add to this diagonal block
  for (Index t = 0; t < c.times; ++t) {
    const bool last = t + 1 == c.times;
    const T *l = c.diag(t), *m = last ? l : c.sub(t);
    const Block own = Block::of_transpose(l).transposed(), left = Block::of_transpose(m).transposed();
    Block diag = Block::of_transpose(k.diag(t)).transposed(), sub{};
    if (!last) sub = Block::of_transpose(k.sub(t)).transposed();
    GVASSM_UNROLL for (int j = 0; j < 4; ++j) {
      GVASSM_UNROLL for (int n = 0; n <= j; ++n) {
        diag.at[j] += own.at[n] * l[4 * j + n];
        sub.at[j] += left.at[n] * l[4 * j + n];
      }
      diag.at[j] += before.at[j];
      before.at[j] = Column{};
      GVASSM_UNROLL for (int n = 0; n < 4; ++n) before.at[j] += left.at[n] * m[4 * j + n];
    }
    Column reciprocals;
    GVASSM_UNROLL for (int j = 0; j < 4; ++j) {
      const T reciprocal = reciprocals[j] = T(1) / diag.at[j][j];
      GVASSM_UNROLL for (int n = j + 1; n < 4; ++n) {
        const T ratio = diag.at[j][n] * reciprocal;
        diag.at[n] -= diag.at[j] * ratio, sub.at[n] -= sub.at[j] * ratio;
      }
      const Column scaled = sub.at[j] * reciprocal;
      GVASSM_UNROLL for (int n = 0; n < 4; ++n) before.at[n] -= scaled * sub.at[j][n];
    }
    Column scales;
    for (int j = 0; j < 4; ++j) scales[j] = std::sqrt(reciprocals[j]);
    bool positive = true;
    GVASSM_UNROLL for (int j = 0; j < 4; ++j) {
      positive &= scales[j] > T(0) && is_finite(scales[j]);
      diag.at[j] = row >= T(j) ? diag.at[j] * scales[j] : Column{};
      sub.at[j] *= scales[j];
    }
    diag.write(k.diag(t));
    if (!last) sub.write(k.sub(t));
    if (!positive) return t;
  }
  return kNoFailure;
}

// Turns k, which holds W' Psi^-1 W, into the Cholesky factor of that plus C C'.
template <class T>
Index factorise_capacitance(Series<const T> c, Index factors, Series<T> k) {
  if (factors == 4) return factorise_by_columns(c, k);
  return with_block_size<3>(factors, [=](auto q) {
    for (Index t = 0; t < c.times; ++t) {
      add_precision_step(q, c.diag(t), c.sub(t - 1), c.sub(t), k.diag(t), k.sub(t));
      if (!cholesky_step<T>(q, k.sub(t - 1), k.diag(t), k.sub(t))) return t;
    }
    return kNoFailure;
  });
}

// log |det C|
template <class T>
double log_determinant(Series<const T> c, Index q) {
  // One logarithm serves many entries: the running product is emptied only before it can leave the range.
  double sum = 0, product = 1;
  for (Index t = 0; t < c.times; ++t)
    for (Index j = 0; j < q; ++j) {
      const double entry = std::fabs(c.diag(t)[j * q + j]), next = product * entry;
      if (next > 1e-200 && next < 1e200) {
        product = next;
      } else {
        sum += std::log(product) + std::log(entry);
        product = 1;
      }
    }
  return sum + std::log(product);
}

GVASSM_INLINE Index recursion_workspace(const Shape& s) { return kScratchBlocks * s.factors * s.factors; }

// Calls body(member, scratch) for each member of the batch. `cost` is a time step's operations.
template <class T, class Body>
void for_each_member(const Shape& s, Index cost, T* workspace, const Launch& launch, const Body& body) {
  parallel_for(s.batch, s.batch * s.times * cost, launch, [&](Index begin, Index end) {
    for (Index member = begin; member < end; ++member)
      body(member, workspace + begin * recursion_workspace(s));
  });
}

template <class T>
void bidiagonal_solve(const SolveArgs<T>& a, const Launch& launch) {
  const Index times = a.shape.times, q = a.shape.factors;
  for_each_member(a.shape, 4 * q * q, a.workspace, launch, [&](Index member, T*) {
    const Index start = member * times * q;
    a.failed[member] =
        solve_series(series(a.factor, times, q, member), q, a.rhs + start, a.solution + start, a.transpose);
  });
}

template <class T>
void tridiagonal_cholesky(const CholeskyArgs<T>& a, const Launch& launch) {
  const Index times = a.shape.times, n = a.shape.factors;
  for_each_member(a.shape, 4 * n * n * n, a.workspace, launch, [&](Index member, T*) {
    const auto matrix = series(a.matrix, times, n, member);
    const auto c = series(a.factor, times, n, member);
    a.failed[member] = with_block_size(n, [=](auto q) {
      for (Index t = 0; t < times; ++t) {
        copy(q * q, c.diag(t), matrix.diag(t));
        if (t + 1 < times) copy(q * q, c.sub(t), matrix.sub(t));
        symmetrise(q, c.diag(t));
        if (!(cholesky_step<T>(q, c.sub(t - 1), c.diag(t), c.sub(t)) &
              is_nearly_symmetric(q, matrix.diag(t))))
          return t;
      }
      return kNoFailure;
    });
  });
}

template <class T>
void cholesky_backward(const CholeskyBackwardArgs<T>& a, const Launch& launch) {
  const Index times = a.shape.times, n = a.shape.factors;
  for_each_member(a.shape, 8 * n * n * n, a.workspace, launch, [&](Index member, T* scratch) {
    const auto c = series(a.factor, times, n, member), c_bar = series(a.factor_gradient, times, n, member);
    const auto out = series(a.matrix_gradient, times, n, member);
    with_block_size(n, [=](auto q) {
      for (Index t = times - 1; t >= 0; --t)
        cholesky_backward_step<decltype(q), T>(q, c.diag(t), c.sub(t), c_bar.diag(t), c_bar.sub(t),
                                               out.diag(t + 1), out.diag(t), out.sub(t), scratch);
    });
  });
}

template <class T>
void inverse_blocks(const InverseArgs<T>& a, const Launch& launch) {
  const Index times = a.shape.times, n = a.shape.factors;
  for_each_member(a.shape, 8 * n * n * n, a.workspace, launch, [&](Index member, T* scratch) {
    const auto c = series(a.factor, times, n, member);
    const auto s = series(a.inverse, times, n, member);
    a.failed[member] = with_block_size(n, [=](auto q) {
      for (Index t = times - 1; t >= 0; --t) {
        inverse_step<decltype(q), T>(q, c.diag(t), c.sub(t), s.diag(t + 1), s.diag(t), s.sub(t), scratch);
        if (!(has_finite_diagonal(q, s.diag(t)) & has_finite_diagonal(q, c.diag(t)))) return t;
      }
      return kNoFailure;
    });
  });
}

template <class T>
void inverse_backward(const InverseBackwardArgs<T>& a, const Launch& launch) {
  const Index times = a.shape.times, n = a.shape.factors;
  for_each_member(a.shape, 20 * n * n * n, a.workspace, launch, [&](Index member, T* scratch) {
    const auto c = series(a.factor, times, n, member), s = series(a.inverse, times, n, member);
    const auto s_bar = series(a.inverse_gradient, times, n, member);
    const auto out = series(a.factor_gradient, times, n, member);
    fill<T>(n * n, scratch, 0);
    with_block_size(n, [=](auto q) {
      for (Index t = 0; t < times; ++t)
        inverse_backward_step(q, c.diag(t), c.sub(t), s.diag(t + 1), s.sub(t), s_bar.diag(t), s_bar.sub(t),
                              scratch, out.diag(t), out.sub(t), scratch + q * q);
    });
  });
}

}  // namespace gvassm::GVASSM_TARGET
