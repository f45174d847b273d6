#include "cpu/dispatch.h"

#include <vector>

namespace gvassm {

namespace {

constexpr InstructionSet kPortable{"portable", Build::portable};
#ifdef GVASSM_X86
constexpr InstructionSet kAvx2{"avx2", Build::avx2}, kAvx512{"avx512", Build::avx512};
#endif

std::vector<const InstructionSet*> detect() {
  std::vector<const InstructionSet*> found;
#ifdef GVASSM_X86
  // These also ask whether the operating system saves the wide registers.
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
        __builtin_cpu_supports("avx512vl"))
      found.push_back(&kAvx512);
    found.push_back(&kAvx2);
  }
#endif
  found.push_back(&kPortable);
  return found;
}

}  // namespace

const InstructionSet* supported_instruction_set(int rank) {
  static const std::vector<const InstructionSet*> found = detect();
  return rank >= 0 && rank < int(found.size()) ? found[rank] : nullptr;
}

}  // namespace gvassm
