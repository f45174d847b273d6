// The interpreter of traced functions. Every buffer has its exact size, so the sanitizers see any overrun.
#include "problems.h"
#include "replay/program.h"

namespace gvassm::testing {
namespace {

using namespace replay;
using Numbers = std::vector<double>;
using Offsets = std::vector<Index>;

GVASSM_ON_EACH_INSTRUCTION_SET(Replay);

constexpr int kInput = kFirstInput, kOutput = kFirstInput + 1;
constexpr double kInfinity = std::numeric_limits<double>::infinity();

Offsets line(Index count, Index stride = 1, Index start = 0) {
  Offsets offsets(count);
  for (Index n = 0; n < count; ++n) offsets[n] = start + n * stride;
  return offsets;
}

Access matrix(int buffer, Index rows, Index columns, Index start = 0) {
  return {buffer, {start}, line(rows, columns), line(columns)};
}

Numbers wave(Index size) {
  Numbers x(size);
  for (Index n = 0; n < size; ++n) x[n] = std::sin(1.7 * n * n + 0.3);
  return x;
}

Numbers run(const InstructionSet& set, const replay::Step& step, Numbers input, Index outputs,
            int threads = 1) {
  const Program program({step}, 0, {}, {Index(input.size())}, {outputs});
  Numbers output(outputs);
  const AlignedBuffer scratch;
  double* buffers[] = {scratch.data(), program.constants(), input.data(), output.data()};
  set.table<ReplayKernels>().run(program, buffers, {threads});
  return output;
}

replay::Step unary(Op op, Index size) {
  return {Kind::loop,
          {matrix(kInput, 1, size), matrix(kOutput, 1, size)},
          {{Op::load, 0, 0, 0, 0, 1}, {op, 1, 0, 0, 0, 1}, {Op::store, 1, 1, 0, 0, 1}},
          {0, size}};
}

TEST_P(Replay, FunctionsMatchTheStandardLibrary) {
  Numbers x = {0, 1, 2, -1, 1e-310, 1e-20, 709.5, -740, 1e299, 1e305, kInfinity, -kInfinity, std::nan("")};
  for (double at = -30.01; at < 60; at += 0.0937) x.push_back(at), x.push_back(std::exp(at));
  const std::pair<Op, double (*)(double)> functions[] = {
      {Op::exp, std::exp},   {Op::expm1, std::expm1}, {Op::log, std::log},       {Op::log1p, std::log1p},
      {Op::tanh, std::tanh}, {Op::sqrt, std::sqrt},   {Op::lgamma, std::lgamma}, {Op::abs, std::fabs}};
  for (const auto& [op, expected] : functions) {
    const Numbers y = run(*GetParam(), unary(op, x.size()), x, x.size());
    for (std::size_t n = 0; n < x.size(); ++n) {
      const double wanted = expected(x[n]), floor = op == Op::lgamma ? 3e-14 : 0;
      if (std::isfinite(wanted)) {
        ASSERT_NEAR(y[n], wanted, 3e-15 * std::fabs(wanted) + floor) << int(op) << " at " << x[n];
      } else {
        ASSERT_TRUE(std::isnan(wanted) ? std::isnan(y[n]) : y[n] == wanted) << int(op) << " at " << x[n];
      }
    }
  }
}

// Each pattern of access is read, stored and added to, over rows that end anywhere in a pack or a tile.
TEST_P(Replay, LoopsFollowTheirTables) {
  for (const Index columns : {1, 3, 8, 13, 18, 31, 40, 700})
    for (const Index rows : {1, 2, 45}) {
      const std::pair<Offsets, Offsets> patterns[] = {{line(rows, columns), line(columns)},
                                                      {line(rows, 0), line(columns, 0)},
                                                      {line(rows), line(columns, 0)},
                                                      {line(rows, 0), line(columns)},
                                                      {line(rows, columns + 3, 1), line(columns)},
                                                      {line(rows), line(columns, rows)}};
      for (const auto& from : patterns)
        for (const auto& to : patterns)
          for (const Op write : {Op::accumulate, Op::store}) {
            const Numbers x = wave(from.first.back() + from.second.back() + 1);
            Numbers expected(to.first.back() + to.second.back() + 1);
            if (write == Op::store && Index(expected.size()) < rows * columns) continue;
            for (Index i = 0; i < rows; ++i)
              for (Index j = 0; j < columns; ++j) {
                const double entry = x[from.first[i] + from.second[j]];
                expected[to.first[i] + to.second[j]] +=
                    write == Op::store ? entry + entry : 3 * entry * 2 * entry;
              }
            const replay::Step step{
                Kind::loop,
                {{kInput, {0}, from.first, from.second}, {kOutput, {0}, to.first, to.second}},
                {{Op::load, 0, 0, 0, 0, 1}, {Op::add, 1, 0, 0, 0, 1}, {write, 1, 1, 0, 0, 3}},
                {0, columns}};
            const Numbers found = run(*GetParam(), step, x, expected.size());
            for (std::size_t n = 0; n < found.size(); ++n)
              ASSERT_NEAR(found[n], expected[n], 1e-11 * (1 + std::fabs(expected[n])))
                  << rows << " x " << columns;
          }
    }
}

TEST_P(Replay, PartsThatOverlapGiveTheSameBitsOnThreads) {
  const Index size = 600000, parts = 6;
  const auto shifted = [&](int buffer, Index by) {
    return Access{buffer, line(parts, 0, by), {0}, line(size)};
  };
  const replay::Step step{Kind::loop,
                          {shifted(kInput, 0), shifted(kOutput, 0), shifted(kOutput, 5)},
                          {{Op::load, 0, 0, 0, 0, 1},
                           {Op::accumulate, 1, 0, 0, 0, 1},
                           {Op::accumulate, 2, 0, 0, 0, 2},
                           {Op::accumulate, 1, 0, 0, 0, 3}},
                          line(parts + 1, size / parts)};
  const Numbers x = wave(size), alone = run(*GetParam(), step, x, size + 5);
  EXPECT_EQ(run(*GetParam(), step, x, size + 5, 3), alone);
  EXPECT_NEAR(alone[100002], 4 * x[100002] * x[100002] + 2 * x[99997] * x[99997], 1e-14);
}

TEST_P(Replay, MatrixStepsSatisfyTheirEquations) {
  for (const Index n : {1, 2, 7, 17, 43}) {
    const Index m = n + 2;
    Numbers x = wave(n * n + n * m);  // a positive definite (n, n), and an (n, m)
    for (Index i = 0; i < n; ++i)
      for (Index j = 0; j <= i; ++j) x[i * n + j] = x[j * n + i] += (i == j) * (n + 1);
    const Access square = matrix(kInput, n, n), wide = matrix(kInput, n, m, n * n);
    const auto result = [&](Kind kind, Index rows, Index columns, std::vector<Access> operands) {
      operands.insert(operands.begin(), matrix(kOutput, rows, columns));
      return run(*GetParam(), {kind, operands, {}, {}}, x, rows * columns);
    };
    const Numbers upper = result(Kind::cholesky, n, n, {square}),
                  inverse = result(Kind::invert, n, m, {square});
    const Numbers solved = result(Kind::solve, n, m, {square, wide}),
                  turned = result(Kind::transpose, m, n, {wide});
    const Numbers product = result(Kind::contract, n, m, {wide, square});
    double log_determinant = 0;
    for (Index i = 0; i < n; ++i) {
      log_determinant += 2 * std::log(upper[i * n + i]);
      for (Index j = 0; j < m; ++j) {
        double sums[4] = {};
        for (Index k = 0; k < n; ++k) {
          sums[0] += x[i * n + k] * x[n * n + k * m + j];
          if (k <= i) sums[1] += x[i * n + k] * solved[k * m + j];
          if (j < n)
            sums[2] += upper[k * n + i] * upper[k * n + j], sums[3] += x[i * n + k] * inverse[k * m + j];
        }
        ASSERT_EQ(turned[j * n + i], x[n * n + i * m + j]);
        ASSERT_NEAR(sums[0], product[i * m + j], 1e-12);
        ASSERT_NEAR(sums[1], x[n * n + i * m + j], 1e-12);
        if (j >= n) continue;
        ASSERT_NEAR(sums[2], x[i * n + j], 1e-12);
        ASSERT_NEAR(sums[3], i == j, 1e-12);
      }
    }
    EXPECT_NEAR(inverse[n], log_determinant, 1e-11);
    x[n * n - 1] = -1;
    EXPECT_TRUE(std::isnan(result(Kind::cholesky, n, n, {square})[0]));
  }
}

TEST(Program, RefusesWhateverCouldLeaveItsBuffers) {
  const auto made = [](void (*spoil)(replay::Step&)) {
    replay::Step step = unary(Op::exp, 4);
    spoil(step);
    Program({step}, 0, {}, {4}, {4});
  };
  EXPECT_NO_THROW(made([](replay::Step&) {}));
  void (*const faults[])(replay::Step&) = {
      [](replay::Step& s) { s.accesses[0].columns[2] = 4; },
      [](replay::Step& s) { s.accesses[1].columns[0] = -1; },
      [](replay::Step& s) { s.accesses[1].batch[0] = 1; },
      [](replay::Step& s) { s.accesses[0].rows[0] = std::numeric_limits<Index>::max(); },
      [](replay::Step& s) { s.accesses[0].rows.clear(); },
      [](replay::Step& s) { s.accesses[1].columns.pop_back(); },
      [](replay::Step& s) { s.accesses[0].buffer = 4; },
      [](replay::Step& s) { s.accesses[1].buffer = kInput; },
      [](replay::Step& s) { s.bounds[1] = 5; },
      [](replay::Step& s) { s.bounds.clear(); },
      [](replay::Step& s) { s.code[0].a = 2; },
      [](replay::Step& s) { s.code[1].a = 3; },
      [](replay::Step& s) { s.code[1].out = -1; },
      [](replay::Step& s) { s.kind = Kind::solve; },
      [](replay::Step& s) { s.kind = Kind::cholesky; },
  };
  for (const auto fault : faults) EXPECT_THROW(made(fault), std::invalid_argument);
}

}  // namespace
}  // namespace gvassm::testing
