// The Poisson diffusion model's log joint.
#include "bindings/call.h"
#include "models/diffusion/contract.h"

namespace gvassm::bindings {
namespace {

using H = py::handle;

Index diffusion_workspace(const py::tuple& context, H counts) {
  const Call call(context, counts);
  return call.with_dtype([&](auto zero) {
    return call.cpu_table<DiffusionKernels<decltype(zero)>>().workspace(extent(counts, "counts", 0),
                                                                        extent(counts, "counts", 1));
  });
}

void check_graph(const Index* start, const Index* neighbours, Index sites, Index count) {
  bool sound = start[0] == 0 && start[sites] == count;
  for (Index i = 0; i < sites; ++i) sound &= start[i] <= start[i + 1];
  for (Index n = 0; n < count; ++n) sound &= (neighbours[n] >= 0) & (neighbours[n] < sites);
  require(sound, "neighbour_start and neighbours are not a graph on the sites");
}

void diffusion(const py::tuple& context, H unknowns, Index diffusion_start, Index alpha_start,
               Index variance_start, H counts, H exposure, H neighbour_start, H neighbours, H basis,
               H eigenvalues, H priors, double initial_variance, double constant, H gradient, H value,
               H workspace) {
  const Call call(context, unknowns);
  const Index times = extent(counts, "counts", 0), p = extent(counts, "counts", 1);
  const Index rank = extent(basis, "basis", 1), count = extent(neighbours, "neighbours", 0);
  require(times > 0 && p > 0, "counts is empty");
  call.with_dtype([&](auto zero) {
    using T = decltype(zero);
    const auto kernels = call.cpu_table<DiffusionKernels<T>>();
    const T* data = call.array<T>(counts, "counts", {times, p});
    const Index statics = (2 * times + 1) * p, size = statics + p + rank + 4;
    const auto within = [&](Index start, Index length) { return start >= statics && start <= size - length; };
    require(within(diffusion_start, p) && within(alpha_start, rank) && within(variance_start, 4),
            "a static parameter lies outside the unknowns");
    const Index* start = call.array<Index>(neighbour_start, "neighbour_start", {p + 1});
    const Index* others = call.array<Index>(neighbours, "neighbours", {count});
    check_graph(start, others, p, count);
    call.run(
        kernels.log_joint,
        {times, p, rank, diffusion_start, alpha_start, variance_start,
         call.array<T>(unknowns, "unknowns", {size}), data, call.array<T>(exposure, "exposure", {times, p}),
         start, others, call.array<T>(basis, "basis", {p, rank}),
         call.array<T>(eigenvalues, "eigenvalues", {rank}), call.array<T>(priors, "priors", {2, 4}),
         initial_variance, constant, call.array<T>(gradient, "gradient", {size}),
         call.array<T>(value, "value", {}), call.workspace<T>(workspace, kernels.workspace(times, p))});
  });
}

const Bindings kBindings([](py::module_& module) {
  module.def("diffusion_workspace", diffusion_workspace);
  module.def("diffusion", diffusion);
});

}  // namespace
}  // namespace gvassm::bindings
