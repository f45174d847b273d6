#include "bindings/call.h"

PYBIND11_MODULE(_native, module) {
  using namespace gvassm;
  using namespace gvassm::bindings;
  module.doc() = "The compiled kernels of gvassm. Private: use gvassm.linalg.";
  module.attr("has_cuda") = kHasCuda;
  module.def("instruction_set", [] { return active_instruction_set().name; });
  module.def("select_instruction_set", select_instruction_set);
  module.def("instruction_sets", [] {
    py::list names;
    for (int rank = 0; const InstructionSet* set = supported_instruction_set(rank); ++rank)
      names.append(set->name);
    return names;
  });
  py::class_<Task>(module, "Task")
      .def(py::init([](py::object owners) { return Task{[] {}, std::move(owners)}; }))
      .def("__call__", [](const Task& task) {
        const py::gil_scoped_release release;
        task.run();
      });
  for (const Bindings::Add add : Bindings::all()) add(module);
}
