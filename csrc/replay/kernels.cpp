// Runs a traced function's program. Compiled once for each instruction set.
#include "cpu/dispatch.h"
#include "replay/matrices.h"

namespace gvassm::GVASSM_TARGET {
namespace {

// False if the function breaks down here.
bool run_step(const Step& step, double* const* buffers, const Launch& launch) {
  const Access& first = step.accesses[0];
  switch (step.kind) {
    case replay::Kind::loop:
      run_loop(step, buffers, launch);
      break;
    case replay::Kind::zero:
      std::fill_n(buffers[first.buffer] + first.first, first.columns[1] - first.columns[0] + 1, 0.0);
      break;
    case replay::Kind::require:
      return buffers[first.buffer][first.first] == 0;
    case replay::Kind::transpose:
      run_transpose(step, buffers, launch);
      break;
    case replay::Kind::contract:
      run_contract(step, buffers, launch);
      break;
    case replay::Kind::cholesky:
      return run_cholesky(step, buffers, launch);
    case replay::Kind::solve:
      run_solve(step, buffers, launch);
      break;
    case replay::Kind::invert:
      run_invert(step, buffers, launch);
      break;
  }
  return true;
}

void run_program(const replay::Program& program, double* const* buffers, const Launch& launch) {
  for (const Step& step : program.steps()) {
    if (run_step(step, buffers, launch)) continue;
    for (std::size_t output = program.first_output(); output < program.sizes().size(); ++output)
      std::fill_n(buffers[output], program.sizes()[output], std::numeric_limits<double>::quiet_NaN());
    return;
  }
}

}  // namespace

ReplayKernels replay_table() { return {run_program}; }

}  // namespace gvassm::GVASSM_TARGET

GVASSM_OFFER(ReplayKernels, replay_table)
