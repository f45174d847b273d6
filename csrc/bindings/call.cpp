#include "bindings/call.h"

#include <algorithm>
#include <atomic>

namespace gvassm::bindings {
namespace {

std::atomic<const InstructionSet*> selected{nullptr};

std::string describe(const Index* begin, const Index* end) {
  std::string text = "(";
  for (const Index* size = begin; size != end; ++size)
    text += (size == begin ? "" : ", ") + std::to_string(*size);
  return text + ")";
}

}  // namespace

void require(bool condition, const char* message) {
  if (!condition) throw py::value_error(message);
}

const InstructionSet& active_instruction_set() {
  const InstructionSet* set = selected.load();
  return set ? *set : *supported_instruction_set(0);
}

void select_instruction_set(const std::string& name) {
  std::string names;
  for (int rank = 0; const InstructionSet* set = supported_instruction_set(rank); ++rank) {
    if (name == set->name) return selected.store(set);
    names += std::string(rank ? ", " : "") + set->name;
  }
  throw py::value_error("instruction set '" + name + "' is not one that this processor runs: " + names);
}

const Tensor& borrow(py::handle capsule, const char* name) {
  if (!PyCapsule_IsValid(capsule.ptr(), "dltensor"))
    throw py::type_error(std::string(name) + " must be an unconsumed DLPack capsule");
  return *static_cast<const Tensor*>(PyCapsule_GetPointer(capsule.ptr(), "dltensor"));
}

Index extent(py::handle capsule, const char* name, int axis) {
  const Tensor& tensor = borrow(capsule, name);
  if (axis >= tensor.ndim) throw py::value_error(std::string(name) + " has too few dimensions");
  return tensor.shape[axis];
}

Call::Call(const py::tuple& context, py::handle lead) {
  const Tensor& tensor = borrow(lead, "the first tensor");
  if (tensor.type_code != kFloatCode || (tensor.bits != 32 && tensor.bits != 64))
    throw py::type_error("the kernels take float32 or float64");
  require(context.size() == 2 || context.size() == 3, "context must be (threads, stream)");
  if (context.size() == 3) task_ = &context[2].cast<Task&>();
  // The stream may be an object that looks up the current one when int() is taken of it.
  launch_ = {context[0].cast<int>(), tensor.device_id,
             reinterpret_cast<void*>(py::int_(context[1]).cast<std::uintptr_t>())};
  device_type_ = tensor.device_type;
  bits_ = tensor.bits;
}

void* Call::checked(py::handle capsule, const char* name, int type_code, int bytes,
                    std::initializer_list<Index> shape) const {
  const Tensor& tensor = borrow(capsule, name);
  if (tensor.type_code != type_code || tensor.bits != 8 * bytes || tensor.lanes != 1)
    throw py::type_error(std::string(name) + " has the wrong dtype");
  if (tensor.device_type != device_type_ || tensor.device_id != launch_.device)
    throw py::value_error(std::string(name) + " is on another device");
  if (!std::equal(shape.begin(), shape.end(), tensor.shape, tensor.shape + tensor.ndim))
    throw py::value_error(std::string(name) + " has shape " +
                          describe(tensor.shape, tensor.shape + tensor.ndim) + ", not " +
                          describe(shape.begin(), shape.end()));
  if (std::find(shape.begin(), shape.end(), 0) != shape.end()) return nullptr;
  Index stride = 1;
  for (int axis = tensor.ndim - 1; axis >= 0; stride *= tensor.shape[axis--])
    if (tensor.strides && tensor.shape[axis] > 1 && tensor.strides[axis] != stride)
      throw py::value_error(std::string(name) + " is not contiguous");
  if (!tensor.data) throw py::value_error(std::string(name) + " has no memory");
  char* data = static_cast<char*>(tensor.data) + tensor.byte_offset;
  if (reinterpret_cast<std::uintptr_t>(data) % bytes)
    throw py::value_error(std::string(name) + " is misaligned");
  return data;
}

}  // namespace gvassm::bindings
