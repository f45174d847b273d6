// The Wishart model's kernels, and the eigensolver under them.
#include "models/wishart/terms.h"
#include "problems.h"

namespace gvassm::testing {
namespace {

GVASSM_ON_EACH_INSTRUCTION_SET(Wishart);

constexpr double kNan = std::numeric_limits<double>::quiet_NaN();

template <class Entry>
void check_spectrum(Index k, double scale, Entry entry) {
  Vector workspace = poisoned((2 * generic::Square::rows_for(k) + 4) * generic::Square::stride_for(k));
  generic::SquareCarver carver{workspace.data(), k};
  const generic::Square a = carver.square(), vectors = carver.square();
  double* values = carver.vector();
  generic::fill(a, [&](Index i, Index j) { return scale * entry(i, j); });
  generic::SpectrumSolver(carver).solve(a, {vectors, values});
  for (Index i = 0; i < k; ++i) {
    for (Index j = 0; j < k; ++j) {
      double rebuilt = 0;
      for (Index n = 0; n < k; ++n) rebuilt += vectors[n][i] * values[n] * vectors[n][j];
      ASSERT_NEAR(rebuilt / scale, entry(i, j), 1e-14 * k);
      ASSERT_NEAR(generic::dot(vectors[i], vectors[j], k), i == j, 1e-14 * k);
    }
  }
}

TEST(Spectrum, RebuildsAwkwardMatricesFromOrthonormalVectors) {
  for (const Index k : {1, 2, 3, 8, 12, 21, 40}) {
    for (const double scale : {1.0, 1e-250, 1e250}) {
      check_spectrum(k, scale, [](Index i, Index j) { return double(i == j); });
      check_spectrum(k, scale, [](Index i, Index j) { return i == j ? 1 : 0.5; });  // k - 1 equal values
      check_spectrum(k, scale, [](Index i, Index j) { return i == j ? 1 : 1e-170; });
      check_spectrum(k, scale, [](Index i, Index j) { return 1.0 / (1 + i + j); });  // Hilbert's
      check_spectrum(k, scale, [](Index i, Index j) { return std::pow(0.9, std::abs(i - j)); });
      check_spectrum(k, scale, [](Index i, Index j) { return std::pow(1e-3, i + j) / (1 + (i != j)); });
      check_spectrum(k, scale,
                     [k](Index i, Index j) { return std::pow(1e-3, 2 * k - i - j) / (1 + (i != j)); });
      check_spectrum(k, scale, [k](Index i, Index j) {  // Wilkinson's, whose values come in close pairs
        return (i == j ? 2 + std::fabs(i - (k - 1) / 2.0) : std::abs(i - j) == 1) / k;
      });
    }
  }
}

TEST(Digamma, MatchesKnownValues) {
  constexpr double kEuler = 0.57721566490153286;
  EXPECT_NEAR(generic::digamma(1), -kEuler, 1e-14);
  EXPECT_NEAR(generic::digamma(0.5), -kEuler - 2 * std::log(2), 1e-14);
  EXPECT_NEAR(generic::digamma(13), 86021.0 / 27720 - kEuler, 1e-14);
}

struct Problem {
  Index times, k;
  bool innovations;
  Random random{};
  Vector point = random.normal((times + 1) * k * (k + 1) / 2 + 2, 0.2), returns = random.normal(times * k);
  Vector initial_root = random.factor(1, k).diag, prior_root = random.factor(1, k).diag;

  template <class T>
  T log_joint(const InstructionSet& set, const std::vector<T>& at, std::vector<T>& gradient) const {
    const auto kernels = set.table<WishartKernels<T>>();
    Vector workspace = poisoned(kernels.workspace(times, k));
    gradient.assign(at.size(), T(kNan));
    T value = T(kNan);
    kernels.log_joint({times, k, innovations, at.data(), returns.data(), initial_root.data(),
                       prior_root.data(), 2, 0.1, 0, gradient.data(), &value, workspace.data()},
                      {});
    return value;
  }
};

TEST_P(Wishart, TheGradientMatchesDifferencesInBothPrecisions) {
  for (const bool innovations : {true, false}) {
    for (const Index k : {1, 2, 5, 8, 13}) {
      for (const Index times : {1, 5}) {
        Problem problem{times, k, innovations};
        for (Index i = 0; times > 1 && i < k; ++i)
          problem.returns[k + i] = problem.returns[2 * k + i / 2] = kNan;
        Vector gradient, unused;
        problem.log_joint(*GetParam(), problem.point, gradient);
        const Vector direction = problem.random.normal(Index(gradient.size()));
        const double slope = central_difference([&](double step) {
          return problem.log_joint(*GetParam(), moved(problem.point, step, direction), unused);
        });
        EXPECT_NEAR(inner(gradient, direction), slope, 1e-6 * (1 + std::fabs(slope)));
        std::vector<float> single;
        problem.log_joint(*GetParam(), std::vector<float>(problem.point.begin(), problem.point.end()),
                          single);
        expect_near(Vector(single.begin(), single.end()), gradient, 1e-4);
      }
    }
  }
}

TEST_P(Wishart, AnUnknownThatIsNotFiniteSpoilsTheValueAndEnds) {
  for (const bool innovations : {true, false}) {
    const Problem problem{3, 4, innovations};
    for (std::size_t place = 0; place < problem.point.size(); ++place) {
      for (const double bad : {kNan, HUGE_VAL, -HUGE_VAL}) {
        Vector point = problem.point, gradient;
        point[place] = bad;
        EXPECT_FALSE(std::isfinite(problem.log_joint(*GetParam(), point, gradient))) << place;
      }
    }
  }
}

// With H = I and no innovations, each precision is diagonal: (dof - i) / dof times the last to the power d.
TEST_P(Wishart, PathsFollowTheScalarRecursionOnTheDiagonal) {
  constexpr Index kDraws = 2, kTimes = 3, k = 5;
  const auto kernels = GetParam()->table<WishartKernels<double>>();
  const Vector innovations(kDraws * kTimes * 15), persistence{0.2, 0.9}, dof{6, 30};
  Vector root(kDraws * k * k), initial(k * k);
  for (Index i = 0; i < k; ++i) root[i * (k + 1)] = root[k * k + i * (k + 1)] = 1, initial[i * (k + 1)] = 2;
  Vector covariances = poisoned(kDraws * kTimes * k * k), expected(covariances.size());
  Vector workspace = poisoned(kernels.workspace(1, k));
  kernels.paths({kDraws, kTimes, k, innovations.data(), root.data(), persistence.data(), dof.data(),
                 initial.data(), covariances.data(), workspace.data()},
                {});
  for (Index draw = 0; draw < kDraws; ++draw) {
    for (Index i = 0; i < k; ++i) {
      double precision = 4;
      for (Index t = 0; t < kTimes; ++t) {
        precision = std::pow(precision, persistence[draw]) * (dof[draw] - i) / dof[draw];
        expected[(draw * kTimes + t) * k * k + i * (k + 1)] = 1 / precision;
      }
    }
  }
  expect_near(covariances, expected);
}

}  // namespace
}  // namespace gvassm::testing
