// Seeded random inputs. Every array is its own exact allocation, so the sanitizers see any step outside one.
#pragma once

#include <gtest/gtest.h>

#include <cmath>
#include <limits>
#include <random>
#include <vector>

#include "cpu/dispatch.h"

namespace gvassm::testing {

using Vector = std::vector<double>;

inline std::vector<const InstructionSet*> instruction_sets() {
  std::vector<const InstructionSet*> sets;
  while (const InstructionSet* set = supported_instruction_set(int(sets.size()))) sets.push_back(set);
  return sets;
}

class OnEachInstructionSet : public ::testing::TestWithParam<const InstructionSet*> {
 protected:
  const Kernels<double> kernels = GetParam()->kernels<double>();
};

#define GVASSM_ON_EACH_INSTRUCTION_SET(Suite)                                   \
  class Suite : public OnEachInstructionSet {};                                 \
  INSTANTIATE_TEST_SUITE_P(Cpu, Suite, ::testing::ValuesIn(instruction_sets()), \
                           [](const auto& info) { return std::string(info.param->name); })

// For outputs and workspaces: whatever a kernel fails to write, or reads before writing, shows up.
inline Vector poisoned(Index size) { return Vector(size, std::numeric_limits<double>::quiet_NaN()); }

inline double inner(const Vector& x, const Vector& y) {
  double sum = 0;
  for (std::size_t i = 0; i < x.size(); ++i) sum += x[i] * y[i];
  return sum;
}

inline Vector moved(Vector x, double step, const Vector& direction) {
  for (std::size_t i = 0; i < x.size(); ++i) x[i] += step * direction[i];
  return x;
}

template <class Function>
double central_difference(const Function& f) {
  return (f(1e-6) - f(-1e-6)) / 2e-6;
}

inline void expect_near(const Vector& actual, const Vector& expected, double tolerance = 1e-10) {
  ASSERT_EQ(actual.size(), expected.size());
  for (std::size_t i = 0; i < actual.size(); ++i)
    ASSERT_NEAR(actual[i], expected[i], tolerance * (1 + std::fabs(expected[i]))) << "at " << i;
}

struct BlockPair {
  Vector diag, sub;
  Blocks<const double> in() const { return {diag.data(), sub.data()}; }
  Blocks<double> out() { return {diag.data(), sub.data()}; }
  BlockPair blank() const { return {poisoned(diag.size()), poisoned(sub.size())}; }
};

class Random {
 public:
  Vector normal(Index size, double sd = 1) {
    Vector x(size);
    for (double& entry : x) entry = sd * normal_(engine_);
    return x;
  }

  // A well-conditioned factor, zero above the diagonals.
  BlockPair factor(Index times, Index q) {
    const double sd = 0.4 / std::sqrt(double(q ? q : 1));
    BlockPair c{normal(times * q * q, sd), normal((times - 1) * q * q, sd)};
    for (Index row = 0; row < times * q; ++row) {
      c.diag[row * q + row % q] = 1 + std::fabs(c.diag[row * q + row % q]);
      for (Index j = row % q + 1; j < q; ++j) c.diag[row * q + j] = 0;
    }
    return c;
  }

 private:
  std::mt19937_64 engine_{7};
  std::normal_distribution<double> normal_;
};

}  // namespace gvassm::testing
