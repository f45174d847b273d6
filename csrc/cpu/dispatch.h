// The one dispatcher. Each kernels.cpp is compiled for every instruction set, and offers tables of functions.
#pragma once

#include "core/kernels.h"

namespace gvassm {

// Named like the namespace, GVASSM_TARGET, that each build has.
enum class Build { portable, avx2, avx512 };

// Defined by GVASSM_OFFER.
template <class Table, Build>
Table offered();

struct InstructionSet {
  const char* name;
  Build build;

  template <class Table>
  Table table() const {
#ifdef GVASSM_X86
    if (build == Build::avx512) return offered<Table, Build::avx512>();
    if (build == Build::avx2) return offered<Table, Build::avx2>();
#endif
    return offered<Table, Build::portable>();
  }

  template <class T>
  Kernels<T> kernels() const {
    return table<Kernels<T>>();
  }
};

// The builds that this processor can run, from the best (0) to the portable one. Null beyond that.
const InstructionSet* supported_instruction_set(int rank);

}  // namespace gvassm

// Ends a kernels.cpp, outside any namespace: `function`, of this build, returns its `Table`.
#define GVASSM_OFFER(Table, function)                                            \
  template <>                                                                    \
  gvassm::Table gvassm::offered<gvassm::Table, gvassm::Build::GVASSM_TARGET>() { \
    return gvassm::GVASSM_TARGET::function();                                    \
  }
