// The steps that are not elementwise. replay::Kind says what each computes.
#pragma once

#include <atomic>

#include "cpu/columns.h"
#include "replay/loop.h"

namespace gvassm::GVASSM_TARGET {

GVASSM_INLINE bool has_contiguous_rows(const Access& access) {
  return access.pattern == Access::kDense || access.pattern == Access::kContiguousRows;
}

// A matrix of the batch that an access describes.
struct Matrix {
  double* buffer;
  Index start;
  const Index *rows, *columns;
  bool contiguous;

  GVASSM_INLINE Matrix(const Access& access, double* const* buffers, Index number)
      : buffer(buffers[access.buffer]),
        start(access.batch[number]),
        rows(access.rows.data()),
        columns(access.columns.data()),
        contiguous(has_contiguous_rows(access)) {}

  GVASSM_INLINE double& operator()(Index row, Index column) const {
    return buffer[start + rows[row] + columns[column]];
  }

  // Copies `count` entries of a row, and fills the last pack with zeros.
  GVASSM_INLINE void read(Index row, Index column, Index count, double* to) const {
    if (contiguous) {
      const double* from = &(*this)(row, column);
      for_each_pack<double>(0, count,
                            [&](auto lanes) GVASSM_LAMBDA { store(to + lanes.at, lanes.get(from)); });
    } else {
      store(to + (count - 1) / kWidth * kWidth, Pack<double>{});
      for (Index at = 0; at < count; ++at) to[at] = (*this)(row, column + at);
    }
  }

  GVASSM_INLINE void write(Index row, Index column, Index count, const double* from) const {
    if (contiguous) {
      double* to = &(*this)(row, column);
      for_each_pack<double>(0, count,
                            [&](auto lanes) GVASSM_LAMBDA { lanes.set(to, load(from + lanes.at)); });
    } else {
      for (Index at = 0; at < count; ++at) (*this)(row, column + at) = from[at];
    }
  }
};

// to[i + n, j + m] = from[j + m, i + n] for n and m below 4.
GVASSM_INLINE void transpose_block(const Matrix& to, const Matrix& from, Index i, Index j) {
  using Column = Columns<double>::Column;
  Columns<double> in;
  GVASSM_UNROLL for (int m = 0; m < 4; ++m) in.at[m] = *reinterpret_cast<const Column*>(&from(j + m, i));
  const Columns<double> out = in.transposed();
  GVASSM_UNROLL for (int n = 0; n < 4; ++n) * reinterpret_cast<Column*>(&to(i + n, j)) = out.at[n];
}

inline void run_transpose(const Step& step, double* const* buffers, const Launch& launch) {
  constexpr Index kStrip = 64;  // rows of `from` whose cache lines are in use together
  const Access &target = step.accesses[0], &source = step.accesses[1];
  const Index rows = target.rows.size(), columns = target.columns.size(), batch = target.batch.size();
  const Index strips = (columns + kStrip - 1) / kStrip;
  parallel_for(batch * strips, 2 * batch * rows * columns, launch, [&](Index begin, Index end) {
    for (Index number = begin; number < end; ++number) {
      const Matrix to(target, buffers, number / strips), from(source, buffers, number / strips);
      const Index first = number % strips * kStrip, last = std::min(first + kStrip, columns);
      const Index blocked = last - (last - first) % 4;
      Index i = 0;
      for (; i + 4 <= rows; i += 4) {
        for (Index j = first; j < blocked; j += 4) transpose_block(to, from, i, j);
        for (Index j = blocked; j < last; ++j) {
          const double* in = &from(j, i);
          for (Index n = 0; n < 4; ++n) to(i + n, j) = in[n];
        }
      }
      for (; i < rows; ++i) {
        double* out = &to(i, 0);
        for (Index j = first; j < last; ++j) out[j] = from(j, i);
      }
    }
  });
}

// Four rows of c at a time, for as many packs of columns as there are `lanes`.
template <class... Lanes>
GVASSM_INLINE void contract_columns(const Matrix& c, const Matrix& a, const Matrix& b, Index rows,
                                    Index depth, double scale, Lanes... lanes) {
  constexpr int kPacks = sizeof...(Lanes), kRows = 4;
  for (Index j = 0; j < rows; j += kRows) {
    Pack<double> sums[kRows][kPacks] = {};
    Index starts[kRows];
    for (int n = 0; n < kRows; ++n) starts[n] = b.start + b.rows[std::min(j + n, rows - 1)];
    for (Index k = 0; k < depth; ++k) {
      const Pack<double> packs[] = {lanes.get(&a(k, 0))...};
      GVASSM_UNROLL
      for (int n = 0; n < kRows; ++n) {
        const double factor = b.buffer[starts[n] + b.columns[k]];
        GVASSM_UNROLL
        for (int m = 0; m < kPacks; ++m) sums[n][m] += factor * packs[m];
      }
    }
    GVASSM_UNROLL
    for (int n = 0; n < kRows; ++n) {
      if (j + n >= rows) break;
      double* to = &c(j + n, 0);
      int m = 0;
      (lanes.set(to, lanes.get(to) + scale * sums[n][m++]), ...);
    }
  }
}

inline void run_contract(const Step& step, double* const* buffers, const Launch& launch) {
  const std::vector<Access>& all = step.accesses;
  const Index batch = all[0].batch.size(), rows = all[0].rows.size(), columns = all[0].columns.size();
  const Index depth = all[1].rows.size(), blocks = (columns + 2 * kWidth - 1) / (2 * kWidth);
  parallel_for(blocks, batch * rows * columns * depth / 4, launch, [&](Index begin, Index end) {
    for (Index number = 0; number < batch; ++number) {
      const Matrix c(all[0], buffers, number), a(all[1], buffers, number), b(all[2], buffers, number);
      for (Index at = begin * 2 * kWidth; at < end * 2 * kWidth; at += 2 * kWidth) {
        if (at + 2 * kWidth <= columns) {
          contract_columns(c, a, b, rows, depth, step.scale, Whole<double>{at}, Whole<double>{at + kWidth});
        } else if (at + kWidth < columns) {
          contract_columns(c, a, b, rows, depth, step.scale, Whole<double>{at},
                           Partial<double>{at + kWidth, columns - at - kWidth});
        } else {
          contract_columns(c, a, b, rows, depth, step.scale, Partial<double>{at, columns - at});
        }
      }
    }
  });
}

// row[0, Packs * kWidth) -= the sum over k < count of factor(k) times the same entries of rows[k * spacing]
template <int Packs, class Factor>
GVASSM_INLINE void eliminate_packs(double* row, const double* rows, Index spacing, Index count,
                                   Factor factor) {
  Pack<double> sums[Packs];
  GVASSM_UNROLL
  for (int m = 0; m < Packs; ++m) sums[m] = load(row + m * kWidth);
  for (Index k = 0; k < count; ++k) {
    const double weight = factor(k);
    GVASSM_UNROLL
    for (int m = 0; m < Packs; ++m) sums[m] -= weight * load(rows + k * spacing + m * kWidth);
  }
  GVASSM_UNROLL
  for (int m = 0; m < Packs; ++m) store(row + m * kWidth, sums[m]);
}

// Five sums at once keep the multiplier nearly busy, although each waits for its last term.
constexpr Index kEliminated = 5 * kWidth;

template <class Factor>
GVASSM_INLINE void eliminate(double* row, const double* rows, Index spacing, Index count, Index length,
                             Factor factor) {
  for (Index at = 0; at < length; at += kEliminated) {
    switch ((length - at - 1) / kWidth) {
      case 0:
        eliminate_packs<1>(row + at, rows + at, spacing, count, factor);
        break;
      case 1:
        eliminate_packs<2>(row + at, rows + at, spacing, count, factor);
        break;
      case 2:
        eliminate_packs<3>(row + at, rows + at, spacing, count, factor);
        break;
      case 3:
        eliminate_packs<4>(row + at, rows + at, spacing, count, factor);
        break;
      default:
        eliminate_packs<5>(row + at, rows + at, spacing, count, factor);
    }
  }
}

// False unless every matrix is positive definite.
inline bool run_cholesky(const Step& step, double* const* buffers, const Launch& launch) {
  const Index batch = step.accesses[0].batch.size(), n = step.accesses[0].rows.size(), spacing = padded(n);
  std::atomic<bool> sound{true};
  parallel_for(batch, batch * n * n * (n / 8 + 8), launch, [&](Index begin, Index end) {
    double* work = replay::thread_workspace(n * spacing);
    for (Index number = begin; number < end; ++number) {
      const Matrix factor(step.accesses[0], buffers, number), matrix(step.accesses[1], buffers, number);
      for (Index j = 0; j < n; ++j) {
        double* column = work + j * spacing;
        const Index first = j / kWidth * kWidth;
        matrix.read(j, first, n - first, column + first);
        eliminate(column + first, work + first, spacing, j, n - first,
                  [&](Index k) GVASSM_LAMBDA { return work[k * spacing + j]; });
        if (!(column[j] > 0)) return sound.store(false);
        const double root = std::sqrt(column[j]), inverse = 1 / root;
        for (Index at = first; at < n; at += kWidth) store(column + at, load(column + at) * inverse);
        std::fill_n(column, j, 0.0);
        column[j] = root;
        factor.write(j, 0, n, column);
      }
    }
  });
  return sound;
}

inline void run_solve(const Step& step, double* const* buffers, const Launch& launch) {
  const std::vector<Access>& all = step.accesses;
  const Index batch = all[0].batch.size(), n = all[0].rows.size(), columns = all[0].columns.size();
  const Index blocks = (columns + kEliminated - 1) / kEliminated;
  parallel_for(
      batch * blocks, batch * n * (n / 4 + 4) * padded(columns), launch, [&](Index begin, Index end) {
        double* work = replay::thread_workspace(n * kEliminated);
        for (Index task = begin; task < end; ++task) {
          const Index number = task / blocks, first = task % blocks * kEliminated;
          const Index length = std::min(kEliminated, columns - first);
          const Matrix solution(all[0], buffers, number), lower(all[1], buffers, number),
              given(all[2], buffers, number);
          for (Index i = 0; i < n; ++i) given.read(i, first, length, work + i * kEliminated);
          for (Index i = 0; i < n; ++i) {
            double* row = work + i * kEliminated;
            const double inverse = 1 / lower(i, i);
            eliminate(row, work, kEliminated, i, length, [&](Index k) GVASSM_LAMBDA { return lower(i, k); });
            for (Index at = 0; at < length; at += kWidth) store(row + at, load(row + at) * inverse);
            solution.write(i, first, length, row);
          }
        }
      });
}

// Gauss-Jordan elimination with row pivoting, on the matrix with the identity beside it.
inline void run_invert(const Step& step, double* const* buffers, const Launch& launch) {
  const Index batch = step.accesses[0].batch.size(), n = step.accesses[0].rows.size();
  const Index half = padded(n), spacing = 2 * half;
  parallel_for(batch, batch * n * n * half, launch, [&](Index begin, Index end) {
    double* work = replay::thread_workspace(n * spacing);
    const auto row = [&](Index i) { return work + i * spacing; };
    for (Index number = begin; number < end; ++number) {
      const Matrix result(step.accesses[0], buffers, number), matrix(step.accesses[1], buffers, number);
      std::fill_n(work, n * spacing, 0.0);
      for (Index i = 0; i < n; ++i) matrix.read(i, 0, n, row(i)), row(i)[half + i] = 1;
      double log_determinant = 0, sign = 1;
      for (Index j = 0; j < n && sign != 0; ++j) {
        Index best = j;
        for (Index i = j + 1; i < n; ++i)
          if (std::fabs(row(i)[j]) > std::fabs(row(best)[j])) best = i;
        if (best != j) std::swap_ranges(row(j), row(j + 1), row(best)), sign = -sign;
        const double pivot = row(j)[j];
        log_determinant += std::log(std::fabs(pivot));
        sign = pivot == 0 ? 0 : pivot < 0 ? -sign : sign;
        for (Index at = 0; at < spacing; at += kWidth) store(row(j) + at, load(row(j) + at) / pivot);
        for (Index i = 0; i < n; ++i) {
          const double weight = row(i)[j];
          for (Index at = 0; at < spacing && i != j; at += kWidth)
            store(row(i) + at, load(row(i) + at) - weight * load(row(j) + at));
        }
      }
      for (Index i = 0; i < n; ++i)
        result.write(i, 0, n, row(i) + half), result(i, n) = log_determinant, result(i, n + 1) = sign;
    }
  });
}

}  // namespace gvassm::GVASSM_TARGET
