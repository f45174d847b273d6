// A kernel call whose arguments were checked once. It runs without the GIL, from Python or from other tasks.
#pragma once

#include <functional>

#include "bindings/call.h"

namespace gvassm::bindings {

struct Task {
  std::function<void()> run;
  py::object owners;  // the capsules whose memory `run` uses
};

}  // namespace gvassm::bindings
