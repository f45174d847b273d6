// The kernels behind gvassm.linalg. Every tensor has one leading batch dimension.
#include "bindings/call.h"

namespace gvassm::bindings {
namespace {

using H = py::handle;

// A call whose lead is the diagonal blocks.
struct BlockCall : Call {
  Shape shape;

  BlockCall(const py::tuple& context, H diag)
      : Call(context, diag),
        shape{extent(diag, "diag", 0), extent(diag, "diag", 1), 0, extent(diag, "diag", 2)} {
    require(shape.batch > 0 && shape.times > 0, "diag must hold at least one block");
  }

  template <class T>
  Blocks<T> blocks(H diag, H sub) const {
    const Index q = shape.factors;
    return {array<T>(diag, "diag", {shape.batch, shape.times, q, q}),
            array<T>(sub, "sub", {shape.batch, shape.times - 1, q, q})};
  }

  template <class T>
  T* rows(H capsule, const char* name, Index width) const {
    return array<T>(capsule, name, {shape.batch, shape.times, width});
  }

  Index* failed(H capsule) const { return array<Index>(capsule, "failed", {shape.batch}); }

  template <class T>
  T* scratch(H capsule) const {
    return workspace<T>(capsule, kernels<T>().linalg_workspace(shape));
  }
};

Index linalg_workspace(const py::tuple& context, H diag, Index sites) {
  BlockCall call(context, diag);
  require(sites >= 0, "sites must not be negative");
  call.shape.sites = sites;
  return call.with_dtype(
      [&](auto zero) { return call.kernels<decltype(zero)>().linalg_workspace(call.shape); });
}

void bidiagonal_solve(const py::tuple& context, H diag, H sub, H rhs, bool transpose, H solution, H failed,
                      H workspace) {
  const BlockCall call(context, diag);
  call.with_dtype([&](auto zero) {
    using T = decltype(zero);
    const Index q = call.shape.factors;
    call.run(call.kernels<T>().bidiagonal_solve,
             {call.shape, call.blocks<const T>(diag, sub), call.rows<T>(rhs, "rhs", q), transpose,
              call.rows<T>(solution, "solution", q), call.failed(failed), call.scratch<T>(workspace)});
  });
}

void tridiagonal_cholesky(const py::tuple& context, H diag, H sub, H out_diag, H out_sub, H failed,
                          H workspace) {
  const BlockCall call(context, diag);
  call.with_dtype([&](auto zero) {
    using T = decltype(zero);
    call.run(call.kernels<T>().tridiagonal_cholesky,
             {call.shape, call.blocks<const T>(diag, sub), call.blocks<T>(out_diag, out_sub),
              call.failed(failed), call.scratch<T>(workspace)});
  });
}

void cholesky_backward(const py::tuple& context, H diag, H sub, H diag_bar, H sub_bar, H out_diag, H out_sub,
                       H workspace) {
  const BlockCall call(context, diag);
  call.with_dtype([&](auto zero) {
    using T = decltype(zero);
    call.run(call.kernels<T>().cholesky_backward,
             {call.shape, call.blocks<const T>(diag, sub), call.blocks<const T>(diag_bar, sub_bar),
              call.blocks<T>(out_diag, out_sub), call.scratch<T>(workspace)});
  });
}

void inverse_blocks(const py::tuple& context, H diag, H sub, H out_diag, H out_sub, H failed, H workspace) {
  const BlockCall call(context, diag);
  call.with_dtype([&](auto zero) {
    using T = decltype(zero);
    call.run(call.kernels<T>().inverse_blocks,
             {call.shape, call.blocks<const T>(diag, sub), call.blocks<T>(out_diag, out_sub),
              call.failed(failed), call.scratch<T>(workspace)});
  });
}

void inverse_backward(const py::tuple& context, H diag, H sub, H inverse_diag, H inverse_sub, H diag_bar,
                      H sub_bar, H out_diag, H out_sub, H workspace) {
  const BlockCall call(context, diag);
  call.with_dtype([&](auto zero) {
    using T = decltype(zero);
    call.run(call.kernels<T>().inverse_backward,
             {call.shape, call.blocks<const T>(diag, sub), call.blocks<const T>(inverse_diag, inverse_sub),
              call.blocks<const T>(diag_bar, sub_bar), call.blocks<T>(out_diag, out_sub),
              call.scratch<T>(workspace)});
  });
}

void woodbury(const py::tuple& context, H residual, H loadings, H diag, H sub, H scale, H link, H solution,
              H factor_mean, H capacitance_diag, H capacitance_sub, H log_determinant, H quadratic_form,
              H failed, H workspace) {
  BlockCall call(context, diag);
  const Index p = call.shape.sites = extent(scale, "scale", 2), q = call.shape.factors,
              batch = call.shape.batch;
  require(p > 0, "scale must have at least one site");
  call.with_dtype([&](auto zero) {
    using T = decltype(zero);
    call.run(
        call.kernels<T>().woodbury,
        {call.shape, call.rows<T>(residual, "residual", p),
         call.array<T>(loadings, "loadings", {batch, p, q}), call.blocks<const T>(diag, sub),
         call.rows<T>(scale, "scale", p), call.optional<T>(link, "link", {batch, call.shape.times - 1, p}),
         call.rows<T>(solution, "solution", p), call.rows<T>(factor_mean, "factor_mean", q),
         call.blocks<T>(capacitance_diag, capacitance_sub),
         call.array<T>(log_determinant, "log_determinant", {batch}),
         call.array<T>(quadratic_form, "quadratic_form", {batch}), call.failed(failed),
         call.scratch<T>(workspace)});
  });
}

const Bindings kBindings([](py::module_& module) {
  module.def("linalg_workspace", linalg_workspace);
  module.def("bidiagonal_solve", bidiagonal_solve);
  module.def("tridiagonal_cholesky", tridiagonal_cholesky);
  module.def("cholesky_backward", cholesky_backward);
  module.def("inverse_blocks", inverse_blocks);
  module.def("inverse_backward", inverse_backward);
  module.def("woodbury", woodbury);
});

}  // namespace
}  // namespace gvassm::bindings
