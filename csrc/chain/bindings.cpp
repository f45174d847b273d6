// The chain's kernels. `groups` is (starts, members), and each tuple of arrays is in the contract's order.
#include "bindings/call.h"
#include "chain/contract.h"

namespace gvassm::bindings {
namespace {

using H = py::handle;

struct ChainCall : Call {
  ChainShape shape;
  ChainKernels kernels = cpu_table<ChainKernels>();

  ChainCall(const py::tuple& context, const py::tuple& groups, H link) : Call(context, link) {
    shape = {extent(link, "link", 1),
             extent(link, "link", 2),
             extent(link, "link", 0),
             extent(groups[0], "starts", 0) - 1,
             nullptr,
             nullptr};
    require(shape.times > 0 && shape.sites > 0 && shape.groups > 0, "the chain is empty");
    const Index* starts = shape.starts = array<Index>(groups[0], "starts", {shape.groups + 1});
    shape.members = array<Index>(groups[1], "members", {shape.sites});
    bool sound = starts[0] == 0 && starts[shape.groups] == shape.sites;
    for (Index g = 0; sound && g < shape.groups; ++g)
      sound = starts[g] < starts[g + 1] && starts[g + 1] - starts[g] <= shape.width;
    for (Index i = 0; i < shape.sites; ++i) sound &= shape.members[i] >= 0 && shape.members[i] < shape.sites;
    require(sound, "starts and members are not groups of the columns");
  }

  double* panel(H capsule, const char* name) const {
    return array<double>(capsule, name, {shape.times, shape.sites});
  }
  double* blocks(H capsule, const char* name) const {
    return array<double>(capsule, name, {shape.width, shape.times, shape.sites});
  }
  double* scratch(H capsule) const { return workspace<double>(capsule, kernels.workspace(shape)); }
};

Index chain_workspace(const py::tuple& context, const py::tuple& groups, H link) {
  const ChainCall call(context, groups, link);
  return call.kernels.workspace(call.shape);
}

void chain_solve(const py::tuple& context, const py::tuple& groups, const py::tuple& a, const py::tuple& m,
                 H workspace) {
  const ChainCall call(context, groups, a[5]);
  ChainMoments moments{};
  if (!m.empty())
    moments = {m[0].cast<bool>(),
               call.panel(m[1], "centre"),
               call.panel(m[2], "tilt"),
               call.blocks(m[3], "spread"),
               call.blocks(m[4], "response"),
               call.blocks(m[5], "covariance"),
               call.blocks(m[6], "next_spread"),
               call.panel(m[7], "shock_mean"),
               call.panel(m[8], "shock_variance"),
               call.blocks(m[9], "jacobian_weight"),
               call.blocks(m[10], "root_weight")};
  call.run(call.kernels.solve,
           {call.shape, call.panel(a[0], "offset"), call.panel(a[1], "slope"), call.blocks(a[2], "jacobian"),
            call.blocks(a[3], "root"), call.blocks(a[4], "curvature"), call.blocks(a[5], "link"),
            call.blocks(a[6], "noise_root"), call.panel(a[7], "mean"), call.panel(a[8], "offset_weight"),
            call.array<double>(a[9], "sums", {kChainSums}), m.empty() ? nullptr : &moments,
            call.scratch(workspace)});
}

void chain_map(const py::tuple& context, const py::tuple& groups, H link, H noise_root, bool transposed, H in,
               H out, H workspace) {
  const ChainCall call(context, groups, link);
  call.run(call.kernels.map,
           {call.shape, call.blocks(link, "link"), call.blocks(noise_root, "noise_root"), transposed,
            call.panel(in, "in"), call.panel(out, "out"), call.scratch(workspace)});
}

const Bindings kBindings([](py::module_& module) {
  module.def("chain_workspace", chain_workspace);
  module.def("chain_solve", chain_solve);
  module.def("chain_map", chain_map);
});

}  // namespace
}  // namespace gvassm::bindings
