// The kernels of linalg and of a step. Compiled once for each instruction set.
#include "cpu/dispatch.h"
#include "cpu/elementwise.h"
#include "cpu/gradient.h"
#include "cpu/woodbury.h"

namespace gvassm::GVASSM_TARGET {

template <class T>
Kernels<T> table() {
  return {linalg_workspace<T>,
          family_workspace<T>,
          bidiagonal_solve<T>,
          tridiagonal_cholesky<T>,
          cholesky_backward<T>,
          inverse_blocks<T>,
          inverse_backward<T>,
          woodbury<T>,
          draw<T>,
          gradient<T>,
          noise<T>,
          adadelta<T>};
}

}  // namespace gvassm::GVASSM_TARGET

GVASSM_OFFER(Kernels<float>, table<float>)
GVASSM_OFFER(Kernels<double>, table<double>)
