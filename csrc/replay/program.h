// A traced function as a list of steps over float64 buffers. gvassm/_compiler plans it; docs/compiler.md
// describes the whole. Every index is checked once, when a Program is made, and never while it runs.
#pragma once

#include <string>
#include <vector>

#include "core/kernels.h"

namespace gvassm::replay {

// clang-format off
#define GVASSM_UNARY_OPS(X) \
  X(abs) X(sign) X(sqrt) X(exp) X(expm1) X(log) X(log1p) X(tanh) X(lgamma) X(digamma) X(trigamma) \
  X(sin) X(cos) X(tan) X(asin) X(acos) X(atan) X(sinh) X(cosh) X(asinh) X(erf) X(erfc) X(floor) X(round)
#define GVASSM_BINARY_OPS(X) \
  X(add) X(sub) X(mul) X(div) X(pow) X(xlogy) X(maximum) X(eq) X(ne) X(lt) X(le)
#define GVASSM_TERNARY_OPS(X) X(where) X(multiply_add)
#define GVASSM_OPS(X) GVASSM_UNARY_OPS(X) GVASSM_BINARY_OPS(X) GVASSM_TERNARY_OPS(X)
// clang-format on

#define GVASSM_ENUMERATOR(name) name,
enum class Op { load, store, accumulate, GVASSM_OPS(GVASSM_ENUMERATOR) };
#undef GVASSM_ENUMERATOR

// load:       slot `out` = access `a`
// store:      access `out` = slot `a`
// accumulate: access `out` += scale * slot `a` * slot `b`
// the rest:   slot `out` = op(slots `a`, `b`, `c`), where `out` is none of those
struct Instruction {
  Op op;
  int out, a, b, c;
  double scale;
};

// The inputs follow these two, and the outputs follow the inputs.
constexpr int kScratch = 0, kConstants = 1, kFirstInput = 2;

// Entries after the end of the scratch and the constants, so that a last pack can be read whole.
constexpr Index kSlack = 8;

// Entry (b, i, j) is buffer[batch[b] + rows[i] + columns[j]]. In a loop, b numbers the parts.
struct Access {
  int buffer;
  std::vector<Index> batch, rows, columns;

  // The rest is worked out by Program.
  enum Pattern { kUniform, kDense, kRepeatingRows, kContiguousRows, kScattered };
  Pattern pattern = kScattered;
  Index readable = 0;  // how much of the buffer may be read
  Index first = 0;     // the place of entry (0, 0, 0)
};

enum class Kind {
  loop,       // `code` for every row and column of its accesses
  zero,       // clears from the first to the last column of one access
  require,    // the function breaks down unless one entry is zero
  transpose,  // (to, from): to[b, i, j] = from[b, j, i], both with contiguous rows
  contract,   // (c, a, b): c[n, j, i] += scale * sum over k of a[n, k, i] b[n, j, k]; i is contiguous
  cholesky,   // (factor, matrix), both with one row for each column of the matrix
  solve,      // (solution, lower triangular matrix, right-hand sides)
  invert,     // (result, matrix): the inverse, with two more columns that repeat log |det| and its sign
};

struct Step {
  Kind kind;
  std::vector<Access> accesses;
  std::vector<Instruction> code;
  // A loop's parts are these ranges of its rows or columns. All the even parts run, and then all the odd
  // ones, so neighbours may add to one entry and the result does not depend on the number of threads.
  std::vector<Index> bounds;
  bool splits_rows = false;
  double scale = 1;
  int slots = 0;  // worked out by Program
};

Op op_named(const std::string& name);
Kind kind_named(const std::string& name);

// Numbers that start on a cache line, and are followed by kSlack more.
class AlignedBuffer {
 public:
  explicit AlignedBuffer(Index size = 0);
  AlignedBuffer(AlignedBuffer&&) = default;
  AlignedBuffer& operator=(AlignedBuffer&&) = default;
  double* data() const { return data_; }
  Index size() const { return size_; }

 private:
  std::vector<double> memory_;
  double* data_;
  Index size_;
};

// At least this much memory, which is the calling thread's own until it asks again.
double* thread_workspace(Index size);

// It never changes, so any number of threads can run it, each with buffers of its own.
class Program {
 public:
  // Throws std::invalid_argument unless every step stays inside its buffers.
  Program(std::vector<Step> steps, Index scratch, const std::vector<double>& constants,
          std::vector<Index> inputs, std::vector<Index> outputs);

  const std::vector<Step>& steps() const { return steps_; }
  double* constants() const { return constants_.data(); }
  const std::vector<Index>& sizes() const { return sizes_; }  // of every buffer
  int first_output() const { return first_output_; }

 private:
  void check(Access& access) const;
  void check_writable(const Access& access) const;
  void check_loop(Step& step) const;
  void check_matrices(const Step& step) const;

  std::vector<Step> steps_;
  AlignedBuffer constants_;
  std::vector<Index> sizes_;
  int first_output_;
};

}  // namespace gvassm::replay

namespace gvassm {

struct ReplayKernels {
  // `buffers` has the program's sizes, and kSlack more in the scratch. A breakdown fills the outputs with
  // NaN.
  void (*run)(const replay::Program&, double* const* buffers, const Launch&);
};

}  // namespace gvassm
