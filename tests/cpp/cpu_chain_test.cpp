// The chain's kernels under the sanitizers. The Python tests compare them with dense algebra.
#include "chain/contract.h"
#include "problems.h"

namespace gvassm::testing {
namespace {

GVASSM_ON_EACH_INSTRUCTION_SET(Chain);

// With no links, a unit root and unit curvature, each entry is a normal prior times a normal likelihood.
TEST_P(Chain, SolvesIndependentEntriesInGroupsOfAnySize) {
  const auto chain = GetParam()->table<ChainKernels>();
  const Index times = 3, p = 15, width = 9, starts[] = {0, 1, 3, 6, 15};
  const Index members[] = {4, 0, 5, 1, 2, 3, 6, 7, 8, 9, 10, 11, 12, 13, 14}, size = times * p;
  const ChainShape shape{times, p, width, 4, starts, members};
  Vector identity(width * size), response(width * size), zeros(width * size);
  for (Index group = 0; group < 4; ++group)
    for (Index i = starts[group]; i < starts[group + 1]; ++i)
      for (Index t = 0; t < times; ++t) {
        const Index at = (i - starts[group]) * size + t * p + members[i];
        identity[at] = 1, response[at] = -1;
      }
  Random random;
  const Vector offset = random.normal(size), slope = random.normal(size);
  std::vector<Vector> blocks(7, poisoned(width * size)), panels(5, poisoned(size));
  Vector sums = poisoned(kChainSums), workspace = poisoned(chain.workspace(shape));
  const ChainMoments moments{false,
                             zeros.data(),
                             zeros.data(),
                             identity.data(),
                             response.data(),
                             blocks[3].data(),
                             blocks[4].data(),
                             panels[2].data(),
                             panels[3].data(),
                             blocks[5].data(),
                             blocks[6].data()};
  chain.solve(
      {shape, offset.data(), slope.data(), zeros.data(), identity.data(), blocks[0].data(), blocks[1].data(),
       blocks[2].data(), panels[0].data(), panels[1].data(), sums.data(), &moments, workspace.data()},
      {});
  expect_near(moved(panels[0], 1, panels[0]), moved(offset, 1, slope));
  expect_near(panels[3], Vector(size, 0.5));
  EXPECT_NEAR(sums[kLogNarrowing], size * std::log(2) / 2, 1e-10);
  for (const bool transposed : {false, true}) {
    chain.map({shape, blocks[1].data(), blocks[2].data(), transposed, slope.data(), panels[4].data(),
               workspace.data()},
              {});
    expect_near(panels[4], moved(Vector(size), std::sqrt(0.5), slope));
  }
}

}  // namespace
}  // namespace gvassm::testing
