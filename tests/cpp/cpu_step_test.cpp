// The kernels of a step, and the vector mathematics under them.
#include "core/noise.h"
#include "cpu/pack.h"
#include "models/diffusion/contract.h"
#include "problems.h"

namespace gvassm::testing {
namespace {

GVASSM_ON_EACH_INSTRUCTION_SET(Step);

TEST(Threefry, MatchesThePublishedKnownAnswers) {
  std::uint32_t x = 0, y = 0;
  generic::threefry(0, x, y);
  EXPECT_EQ(x, 0x6b200159u);
  EXPECT_EQ(y, 0x99ba4efeu);
  x = 0x243f6a88, y = 0x85a308d3;
  generic::threefry(0x0370734413198a2e, x, y);
  EXPECT_EQ(x, 0xc4923a9cu);
  EXPECT_EQ(y, 0x483df7a0u);
}

template <class T>
void check_exp(T largest) {
  for (T x = 1 - largest; x < largest; x += T(0.0137))
    ASSERT_NEAR(generic::exp_lanes<T>(generic::splat(x))[0] / std::exp(x), 1,
                3 * std::numeric_limits<T>::epsilon());
  constexpr T kInfinity = std::numeric_limits<T>::infinity();
  EXPECT_EQ(generic::exp_lanes<T>(generic::splat(kInfinity))[0], kInfinity);
  EXPECT_EQ(generic::exp_lanes<T>(generic::splat(-kInfinity))[0], 0);
  EXPECT_TRUE(std::isnan(generic::exp_lanes<T>(generic::splat(kInfinity - kInfinity))[0]));
}

TEST(Exp, MatchesTheStandardLibrary) {
  check_exp<double>(709);
  check_exp<float>(88);
}

TEST_P(Step, NoiseMatchesItsScalarDefinition) {
  for (const Index size : {0, 1, 31, 33, 300001}) {
    Vector noise = poisoned(size), expected(size);
    kernels.noise({size, 0x123456789abcdef, 5, noise.data()}, {2});
    for (Index i = 0; i < size; ++i) {
      float pair[2];
      generic::normal_pair(0x123456789abcdef, 5, std::uint32_t(i / 32 * 16 + i % 16), pair[0], pair[1]);
      expected[i] = pair[i / 16 % 2];
    }
    expect_near(noise, expected, 2e-6);
  }
}

TEST_P(Step, AdadeltaFollowsZeilerAndObeysItsGuard) {
  Random random;
  const Index size = 37;
  Vector gradient = random.normal(size), x = random.normal(size), squares(size, 0.5), updates(size, 0.01),
         expected = x;
  for (const double guard : {std::numeric_limits<double>::quiet_NaN(), 1.0})
    kernels.adadelta(
        {size, {0.7, 0.9, 1e-6, 0, 1}, gradient.data(), &guard, x.data(), squares.data(), updates.data()},
        {});
  for (Index i = 0; i < size; ++i)
    expected[i] -=
        0.7 * gradient[i] * std::sqrt((0.01 + 1e-6) / (0.45 + 0.1 * gradient[i] * gradient[i] + 1e-6));
  expect_near(x, expected, 1e-15);
}

// log_scale, time_link, auxiliary_link, loadings, diag, sub, ties
struct Parameters {
  std::vector<Vector> parts;

  Parameters(const FamilyShape& s, Random& random) {
    const Index p = s.sites, q = s.factors;
    for (const Index size : {s.unknowns(), (s.times - 1) * p, s.auxiliary_times * p, p * q, s.times * q * q,
                             (s.times - 1) * q * q, s.ties})
      parts.push_back(random.normal(size, 0.2));
  }

  template <class T>
  Covariance<T> as() {
    return {parts[0].data(),
            parts[1].data(),
            parts[2].data(),
            parts[3].data(),
            {parts[4].data(), parts[5].data()},
            parts[6].data()};
  }
};

TEST_P(Step, GradientIsTheDerivativeOfTheDraw) {
  Random random;
  const Index rows[] = {1, 2, 2}, columns[] = {0, 0, 1};
  for (const FamilyShape& s : {FamilyShape{1, 1, 1, 0, 0, 0},
                               {4, 5, 0, 4, 3, 3},
                               {5, 19, 3, 4, 3, 3},
                               {3, 300, 6, 0, 11, 3},
                               {900, 37, 2, 899, 3, 3},
                               {2049, 17, 2, 1100, 3, 3}}) {
    Parameters at(s, random), direction(s, random), gradient(s, random);
    const Vector noise = random.normal(s.noises()), weights = random.normal(s.unknowns()), unit(s.sites, 1.5);
    Vector mean(s.unknowns()), unknowns = poisoned(s.unknowns()),
                               workspace = poisoned(kernels.family_workspace(s));
    const auto family = [&](Parameters& x) {
      return Family<double>{s, x.as<const double>(), unit.data(), rows, columns};
    };
    double density = 0, objective = 0, weight = 0;
    const double expected = central_difference([&](double h) {
      Parameters x = at;
      for (int k = 0; k < 7; ++k) x.parts[k] = moved(at.parts[k], h, direction.parts[k]);
      kernels.draw(
          {family(x), mean.data(), nullptr, noise.data(), unknowns.data(), nullptr, workspace.data()}, {2});
      return inner(weights, unknowns);
    });

    // A shift by the noise itself puts the mean where the plain draw was.
    Vector shift = noise, plain = poisoned(s.unknowns()), mean_gradient = poisoned(s.noises());
    kernels.draw({family(at), mean.data(), nullptr, noise.data(), plain.data(), nullptr, workspace.data()},
                 {1});
    kernels.draw(
        {family(at), mean.data(), shift.data(), noise.data(), unknowns.data(), &density, workspace.data()},
        {2});
    expect_near(mean, plain);
    expect_near(shift, Vector(s.noises()), 0);

    for (const bool natural : {true, false}) {
      kernels.gradient({family(at), noise.data(), weights.data(), &weight, natural, mean_gradient.data(),
                        gradient.as<double>(), &objective, workspace.data()},
                       {2});
      EXPECT_EQ(objective, 0);
      if (natural) expect_near({inner(mean_gradient, noise)}, {inner(weights, plain)});
    }
    double slope = 0;
    for (int k = 0; k < 7; ++k) slope += inner(gradient.parts[k], direction.parts[k]);
    expect_near({slope}, {expected}, 1e-6);
  }
}

TEST_P(Step, DiffusionGradientIsTheDerivativeOfItsValue) {
  Random random;
  const Index p = 3, start[] = {0, 1, 3, 4}, neighbours[] = {1, 0, 2, 1};
  for (const Index times : {1, 6, 7, 8, 150}) {
    const Index statics = (2 * times + 1) * p, size = statics + p + 5;
    const Vector at = random.normal(size, 0.5), direction = random.normal(size), counts(times * p, 2);
    const Vector exposure(times * p, 1.5), basis = random.normal(p), priors(8, 2.5);
    const auto model = GetParam()->table<DiffusionKernels<double>>();
    Vector gradient = poisoned(size), workspace = poisoned(model.workspace(times, p));
    const double eigenvalue = 1.1;
    const auto value = [&](double h) {
      double result;
      model.log_joint({times, p, 1, statics, size - 1, statics + p, moved(at, h, direction).data(),
                       counts.data(), exposure.data(), start, neighbours, basis.data(), &eigenvalue,
                       priors.data(), 10, 0, gradient.data(), &result, workspace.data()},
                      {});
      return result;
    };
    const double expected = central_difference(value);
    value(0);
    expect_near({inner(gradient, direction)}, {expected}, 1e-6);
  }
}

}  // namespace
}  // namespace gvassm::testing
