// The Wishart volatility model's log joint and covariance paths.
#include "bindings/call.h"
#include "models/wishart/contract.h"

namespace gvassm::bindings {
namespace {

using H = py::handle;

Index workspace_size(H returns) {
  return active_instruction_set().table<WishartKernels<double>>().workspace(extent(returns, "returns", 0),
                                                                            extent(returns, "returns", 1));
}

void log_joint(const py::tuple& context, H unknowns, bool innovations, H returns, H initial_root,
               H prior_root, double dof_shape, double dof_rate, double constant, H gradient, H value,
               H workspace) {
  const Call call(context, unknowns);
  const Index times = extent(returns, "returns", 0), k = extent(returns, "returns", 1);
  require(times > 0 && k > 0, "returns is empty");
  call.with_dtype([&](auto zero) {
    using T = decltype(zero);
    const auto kernels = call.cpu_table<WishartKernels<T>>();
    const Index size = (times + 1) * (k * (k + 1) / 2) + 2;
    call.run(kernels.log_joint,
             {times, k, innovations, call.array<T>(unknowns, "unknowns", {size}),
              call.array<double>(returns, "returns", {times, k}),
              call.array<double>(initial_root, "initial_root", {k, k}),
              call.array<double>(prior_root, "prior_root", {k, k}), dof_shape, dof_rate, constant,
              call.array<T>(gradient, "gradient", {size}), call.array<T>(value, "value", {}),
              call.workspace<double>(workspace, kernels.workspace(times, k))});
  });
}

void paths(const py::tuple& context, H innovations, H root, H persistence, H dof, H initial_root,
           H covariances, H workspace) {
  const Call call(context, innovations);
  const Index draws = extent(innovations, "innovations", 0), times = extent(innovations, "innovations", 1);
  const Index k = extent(initial_root, "initial_root", 0);
  require(k > 0, "initial_root is empty");
  call.with_dtype([&](auto zero) {
    using T = decltype(zero);
    const auto kernels = call.cpu_table<WishartKernels<T>>();
    call.run(kernels.paths,
             {draws, times, k, call.array<T>(innovations, "innovations", {draws, times, k * (k + 1) / 2}),
              call.array<T>(root, "root", {draws, k, k}), call.array<T>(persistence, "persistence", {draws}),
              call.array<T>(dof, "dof", {draws}), call.array<double>(initial_root, "initial_root", {k, k}),
              call.array<T>(covariances, "covariances", {draws, times, k, k}),
              call.workspace<double>(workspace, kernels.workspace(1, k))});
  });
}

const Bindings kBindings([](py::module_& module) {
  module.def("wishart_workspace", workspace_size);
  module.def("wishart", log_joint);
  module.def("wishart_paths", paths);
});

}  // namespace
}  // namespace gvassm::bindings
