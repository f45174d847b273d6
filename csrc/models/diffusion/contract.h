// The contract of the Poisson diffusion model's log joint, which runs on the CPU only.
#pragma once

#include "core/kernels.h"

namespace gvassm {

// The Poisson diffusion model's log joint density on the unconstrained scale, and its gradient.
template <class T>
struct DiffusionArgs {
  Index times, sites, basis_size;  // `times` counts rows of data; there is one more state
  // Where the static parameters start in `unknowns`, which opens with the (times + 1, p) states and the
  // (times, p) log intensities. The log variances are those of noise, process, diffusion and alpha.
  Index diffusion_start, alpha_start, variance_start;
  const T* unknowns;
  const T *counts, *exposure;    // (times, p), both zero where nothing was observed
  const Index* neighbour_start;  // (p + 1,): the graph in compressed rows, each edge in both directions
  const Index* neighbours;
  const T* basis;        // (p, basis_size)
  const T* eigenvalues;  // (basis_size,)
  const T* priors;       // (2, 4): the variances' inverse-gamma shapes, then their scales
  double initial_variance;
  double constant;  // the part of the log joint that no unknown enters, Gaussian constants aside
  T* gradient;      // like unknowns
  T* value;         // (1,)
  T* workspace;
};

template <class T>
struct DiffusionKernels {
  Index (*workspace)(Index times, Index sites);
  void (*log_joint)(const DiffusionArgs<T>&, const Launch&);
};

}  // namespace gvassm
