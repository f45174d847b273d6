// Makes a program from the planner's lists, and binds it to buffers.
#include <algorithm>
#include <memory>
#include <mutex>

#include "bindings/call.h"
#include "replay/program.h"

namespace gvassm::bindings {
namespace {

using replay::Program;

template <class T>
std::vector<T> from_bytes(py::handle bytes) {
  const auto view = std::string_view(bytes.cast<py::bytes>());
  require(view.size() % sizeof(T) == 0, "a table's length is not a whole number of entries");
  std::vector<T> entries(view.size() / sizeof(T));
  std::copy(view.begin(), view.end(), reinterpret_cast<char*>(entries.data()));
  return entries;
}

// (kind, accesses, code, bounds, splits_rows, scale), where every table is the bytes of an int64 array.
replay::Step read_step(const py::tuple& fields) {
  replay::Step step{replay::kind_named(fields[0].cast<std::string>()),
                    {},
                    {},
                    from_bytes<Index>(fields[3]),
                    fields[4].cast<bool>(),
                    fields[5].cast<double>()};
  for (const py::handle item : fields[1]) {
    const auto x = item.cast<py::tuple>();
    step.accesses.push_back(
        {x[0].cast<int>(), from_bytes<Index>(x[1]), from_bytes<Index>(x[2]), from_bytes<Index>(x[3])});
  }
  for (const py::handle item : fields[2]) {
    const auto x = item.cast<py::tuple>();
    step.code.push_back({replay::op_named(x[0].cast<std::string>()), x[1].cast<int>(), x[2].cast<int>(),
                         x[3].cast<int>(), x[4].cast<int>(), x[5].cast<double>()});
  }
  return step;
}

std::shared_ptr<Program> make_program(const py::list& steps, Index scratch, py::handle constants,
                                      py::handle inputs, py::handle outputs) {
  std::vector<replay::Step> read;
  for (const py::handle step : steps) read.push_back(read_step(step.cast<py::tuple>()));
  return std::make_shared<Program>(std::move(read), scratch, from_bytes<double>(constants),
                                   from_bytes<Index>(inputs), from_bytes<Index>(outputs));
}

// A program with buffers. It works on copies of those that are float32, and of outputs that overlap others.
class Replay {
 public:
  Replay(std::shared_ptr<const Program> program, const py::tuple& context, const py::tuple& tensors)
      : program_(std::move(program)), scratch_(program_->sizes()[replay::kScratch]) {
    const std::vector<Index>& sizes = program_->sizes();
    require(tensors.size() + replay::kFirstInput == sizes.size(),
            "the program takes another number of buffers");
    buffers_ = {scratch_.data(), program_->constants()};
    std::vector<std::pair<std::uintptr_t, std::uintptr_t>> spans;
    for (const py::handle tensor : tensors) {
      const Call call(context, tensor);
      kernels_ = call.cpu_table<ReplayKernels>(), launch_ = call.launch();
      const Index size = sizes[buffers_.size()];
      const bool is_output = int(buffers_.size()) >= program_->first_output();
      call.with_dtype([&](auto zero) {
        auto* data = call.array<decltype(zero)>(tensor, "a buffer", {size});
        const auto begin = reinterpret_cast<std::uintptr_t>(data), end = begin + size * sizeof zero;
        const bool overlaps = is_output && std::any_of(spans.begin(), spans.end(), [&](auto span) {
                                return begin < span.second && span.first < end;
                              });
        spans.emplace_back(begin, end);
        if (sizeof zero == sizeof(double) && !overlaps)
          return buffers_.push_back(reinterpret_cast<double*>(data));
        double* copy = copies_.emplace_back(size).data();
        buffers_.push_back(copy);
        if (is_output)
          after_.push_back([=] { std::copy_n(copy, size, data); });
        else
          before_.push_back([=] { std::copy_n(data, size, copy); });
      });
    }
    require(!spans.empty(), "a program needs a buffer");
  }

  void run() {
    const std::lock_guard<std::mutex> lock(scratch_in_use_);
    for (const auto& copy : before_) copy();
    kernels_.run(*program_, buffers_.data(), launch_);
    for (const auto& copy : after_) copy();
  }

 private:
  std::shared_ptr<const Program> program_;
  replay::AlignedBuffer scratch_;
  std::mutex scratch_in_use_;
  std::vector<replay::AlignedBuffer> copies_;
  std::vector<std::function<void()>> before_, after_;
  std::vector<double*> buffers_;
  ReplayKernels kernels_{};
  Launch launch_;
};

Task bind_program(std::shared_ptr<Program> program, const py::tuple& context, const py::tuple& tensors) {
  return {[bound = std::make_shared<Replay>(std::move(program), context, tensors)] { bound->run(); },
          tensors};
}

const Bindings kBindings([](py::module_& module) {
  py::class_<Program, std::shared_ptr<Program>>(module, "Program")
      .def(py::init(&make_program))
      .def("bind", bind_program)
      .def_property_readonly("scratch",
                             [](const Program& program) { return program.sizes()[replay::kScratch]; });
});

}  // namespace
}  // namespace gvassm::bindings
