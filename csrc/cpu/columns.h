// A 4 x 4 block as four columns, each in one register.
#pragma once

#include "cpu/pack.h"

namespace gvassm::GVASSM_TARGET {

template <class T>
struct Columns {
  typedef T Column __attribute__((vector_size(4 * sizeof(T)), aligned(alignof(T))));
  Column at[4];

  static GVASSM_INLINE Columns of_transpose(const T* block) {
    Columns result;
    GVASSM_UNROLL for (int j = 0; j < 4; ++j) result.at[j] = *reinterpret_cast<const Column*>(block + 4 * j);
    return result;
  }
  GVASSM_INLINE Columns transposed() const {
    Columns pairs, result;
    GVASSM_UNROLL for (int j = 0; j < 4; j += 2) {
      shuffle<0, 4, 2, 6>(pairs.at[j], at[j], at[j + 1]);
      shuffle<1, 5, 3, 7>(pairs.at[j + 1], at[j], at[j + 1]);
    }
    GVASSM_UNROLL for (int j = 0; j < 2; ++j) {
      shuffle<0, 1, 4, 5>(result.at[j], pairs.at[j], pairs.at[j + 2]);
      shuffle<2, 3, 6, 7>(result.at[j + 2], pairs.at[j], pairs.at[j + 2]);
    }
    return result;
  }
  GVASSM_INLINE void write(T* block) const {
    const Columns rows = transposed();
    GVASSM_UNROLL for (int i = 0; i < 4; ++i) * reinterpret_cast<Column*>(block + 4 * i) = rows.at[i];
  }

 private:
  template <int... Lane>
  static GVASSM_INLINE void shuffle(Column& to, const Column& a, const Column& b) {
#if defined(__clang__)
    to = __builtin_shufflevector(a, b, Lane...);
#else
    typedef BitsOf<T> Mask __attribute__((vector_size(4 * sizeof(T))));
    to = __builtin_shuffle(a, b, Mask{Lane...});
#endif
  }
};

}  // namespace gvassm::GVASSM_TARGET
