// The contract of the Wishart volatility model's kernels, which run on the CPU only.
//
// A packed triangle holds the rows of a lower triangle with a log diagonal, p = k (k + 1) / 2 numbers. The
// arithmetic is in double whatever T is, since errors grow with the covariances' condition numbers.
#pragma once

#include "core/kernels.h"

namespace gvassm {

// The log joint density on the unconstrained scale, and its gradient. They are NaN where a matrix is not
// positive definite in floating point.
template <class T>
struct WishartArgs {
  Index times, series;
  bool innovations;            // the form of the states; otherwise packed factors of the covariances
  const T* unknowns;           // states (times, p), packed H, logit(persistence), log(dof - k)
  const double* returns;       // (times, k), NaN where missing
  const double* initial_root;  // (k, k): the Cholesky factor of the precision before the first row
  const double* prior_root;    // (k, k): that of the scale of H H', which is inverse Wishart with k + 1
  double dof_shape, dof_rate;
  double constant;  // added to the value
  T* gradient;      // like unknowns
  T* value;         // (1,)
  double* workspace;
};

// The covariances that draws of the innovations imply.
template <class T>
struct WishartPathArgs {
  Index draws, times, series;
  const T* innovations;        // (draws, times, p)
  const T* root;               // (draws, k, k): H
  const T *persistence, *dof;  // (draws,)
  const double* initial_root;  // (k, k)
  T* covariances;              // (draws, times, k, k)
  double* workspace;           // as for one time
};

template <class T>
struct WishartKernels {
  Index (*workspace)(Index times, Index series);
  void (*log_joint)(const WishartArgs<T>&, const Launch&);
  void (*paths)(const WishartPathArgs<T>&, const Launch&);
};

}  // namespace gvassm
