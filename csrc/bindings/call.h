// Turns DLPack capsules into checked pointers, so that no argument from Python can reach bad memory.
#pragma once

#include <pybind11/pybind11.h>

#include <functional>
#include <initializer_list>
#include <string>
#include <vector>

#include "cpu/dispatch.h"
#include "cuda/dispatch.h"

namespace gvassm::bindings {

namespace py = pybind11;

// The leading fields of DLPack's DLManagedTensor, whose layout the standard fixes.
struct Tensor {
  void* data;
  std::int32_t device_type, device_id, ndim;
  std::uint8_t type_code, bits;
  std::uint16_t lanes;
  const Index *shape, *strides;
  std::uint64_t byte_offset;
};

constexpr int kCpuDevice = 1, kCudaDevice = 2, kIntegerCode = 0, kFloatCode = 2;

#ifdef GVASSM_WITH_CUDA
constexpr bool kHasCuda = true;
#else
constexpr bool kHasCuda = false;
#endif

// The tensor in a capsule. The capsule is not consumed, so it can be passed again, and it owns the memory.
const Tensor& borrow(py::handle capsule, const char* name);

// A dimension of the tensor in a capsule.
Index extent(py::handle capsule, const char* name, int axis);

void require(bool condition, const char* message);

const InstructionSet& active_instruction_set();
void select_instruction_set(const std::string& name);

// Work whose arguments were checked once. It runs without the GIL, called from Python or from a loop of
// steps.
struct Task {
  std::function<void()> run;
  py::object owners;  // the capsules whose memory it uses
};

// One call of a kernel. `lead` gives the dtype and device of all the rest. `context` is (threads, stream), or
// (threads, stream, task) to leave the work in that task and not do it now.
class Call {
 public:
  Call(const py::tuple& context, py::handle lead);

  // The data of a contiguous tensor of exactly this shape.
  template <class T>
  T* array(py::handle capsule, const char* name, std::initializer_list<Index> shape) const {
    return static_cast<T*>(
        checked(capsule, name, std::is_integral_v<T> ? kIntegerCode : kFloatCode, sizeof(T), shape));
  }

  template <class T>
  T* optional(py::handle capsule, const char* name, std::initializer_list<Index> shape) const {
    return capsule.is_none() ? nullptr : array<T>(capsule, name, shape);
  }

  template <class T>
  T* workspace(py::handle capsule, Index needed) const {
    const Index length = extent(capsule, "workspace", 0);
    require(length >= needed, "workspace is too short");
    return array<T>(capsule, "workspace", {length});
  }

  bool on_cpu() const { return device_type_ == kCpuDevice; }
  const Launch& launch() const { return launch_; }

  template <class T>
  Kernels<T> kernels() const {
    if constexpr (kHasCuda)
      if (device_type_ == kCudaDevice) return cuda_kernels<T>();
    require(on_cpu(), "this build has no kernels for the tensors' device");
    return active_instruction_set().kernels<T>();
  }

  // A table of kernels that have no CUDA version.
  template <class Table>
  Table cpu_table() const {
    require(on_cpu(), "this kernel runs on the CPU only");
    return active_instruction_set().table<Table>();
  }

  // Calls body(float{}) or body(double{}).
  template <class Body>
  auto with_dtype(const Body& body) const {
    return bits_ == 64 ? body(double{}) : body(float{});
  }

  template <class Args>
  void run(void (*kernel)(const Args&, const Launch&), const Args& args) const {
    if (task_) {
      task_->run = [kernel, args, launch = launch_, before = task_->run] { before(), kernel(args, launch); };
      return;
    }
    const py::gil_scoped_release release;
    kernel(args, launch_);
  }

 private:
  void* checked(py::handle capsule, const char* name, int type_code, int bytes,
                std::initializer_list<Index> shape) const;

  Launch launch_;
  Task* task_ = nullptr;
  int device_type_, bits_;
};

// Each bindings file defines one, whose function adds that file's kernels to the module.
struct Bindings {
  using Add = void (*)(py::module_&);
  explicit Bindings(Add add) { all().push_back(add); }
  static std::vector<Add>& all() {
    static std::vector<Add> added;
    return added;
  }
};

}  // namespace gvassm::bindings
