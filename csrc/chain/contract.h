// The posterior of a linear Gaussian state space model as a Markov chain. On the CPU only, and in double.
//
// The model is x[t] = offset[t] + J[t] x[t-1] + S[t] z[t], with standard normal shocks z, and a log
// likelihood of slope[t]' x[t] - x[t]' H[t] x[t] / 2. Its posterior is
//
//     x[t] - mean[t] = A[t] (x[t-1] - mean[t-1]) + R[t] noise[t].
//
// Riccati's recursion finds it without inverting S, so entries may have little noise or none.
#pragma once

#include "core/kernels.h"

namespace gvassm {

// The columns fall into groups that have nothing to do with one another. So a "blocks" array (width, T, p)
// holds a matrix for each time: entry [i, t, c] is in column c, and in the row of its group's i-th member.
// Entries beyond a group's size are neither read nor written.
struct ChainShape {
  Index times, sites, width, groups;
  const Index* starts;   // (groups + 1,): where each group's members begin
  const Index* members;  // (p,): the columns, group by group and ascending in each
};

enum ChainSum {
  kLogNarrowing,   // log |S| - log |R|
  kDivergence,     // Kullback-Leibler, of the posterior from the prior
  kSlopeGain,      // slope' mean
  kTiltGain,       // tilt' mean
  kCurvatureLoss,  // mean' H mean
  kVarianceLoss,   // the trace of H (the covariance less L L')
  kChange,         // the squares of the mean and of the change in spread, in units of that spread
  kChainSums
};

// What an iteration on a model that is not linear Gaussian needs besides. There x is a step from `centre`.
struct ChainMoments {
  bool separable;          // whether H is diagonal, so that a spread need hold only marginal sds
  const double* centre;    // (T, p)
  const double* tilt;      // (T, p), added to the slope
  const double* spread;    // blocks: the transpose of a lower triangular L
  const double* response;  // blocks: E[noise gradient'] at centre + L noise. By Stein's lemma it gives H.
  double* covariance;      // blocks
  double* next_spread;     // blocks: the same for the covariance found
  double *shock_mean, *shock_variance;    // (T, p), of z
  double *jacobian_weight, *root_weight;  // blocks: the log evidence's gradients for J, at a mean of 0, and S
};

struct ChainArgs {
  ChainShape shape;
  const double *offset, *slope;   // (T, p)
  const double *jacobian, *root;  // blocks. J[0] must be zero.
  double* curvature;              // blocks: H, which is written if there are moments, and otherwise read
  double *link, *noise_root;      // blocks: A, and the transpose of R
  double *mean, *offset_weight;   // (T, p). The second is the log evidence's gradient for the offset.
  double* sums;                   // (kChainSums,). Without moments, only the first is found.
  const ChainMoments* moments;    // or null
  double* workspace;
};

// out = the deviation from the mean for the noise `in`. Or, transposed, the gradient for the noise.
struct ChainMapArgs {
  ChainShape shape;
  const double *link, *noise_root;
  bool transposed;
  const double* in;  // (T, p)
  double* out;       // (T, p)
  double* workspace;
};

struct ChainKernels {
  Index (*workspace)(const ChainShape&);
  void (*solve)(const ChainArgs&, const Launch&);
  void (*map)(const ChainMapArgs&, const Launch&);
};

}  // namespace gvassm
