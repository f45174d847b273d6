#include "bindings/task.h"

namespace gvassm::bindings {
namespace {

const Bindings kBindings([](py::module_& module) {
  py::class_<Task>(module, "Task").def("__call__", [](const Task& task) {
    const py::gil_scoped_release release;
    task.run();
  });
});

}  // namespace
}  // namespace gvassm::bindings
