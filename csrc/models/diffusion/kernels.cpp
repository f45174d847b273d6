// The Poisson diffusion model's log joint and gradient. Its reference is PoissonDiffusion's torch methods.
//
// Neighbours are scattered along a row, so a block of times is transposed and the graph is walked with one
// time in each lane. A block finds kSpan transitions, and so the gradient of the kSpan - 1 states between.
#include <initializer_list>

#include "core/entries.h"
#include "cpu/dispatch.h"
#include "cpu/tiles.h"
#include "models/diffusion/contract.h"

namespace gvassm::GVASSM_TARGET {

template <class T>
constexpr Index kSpan = 64 / sizeof(T);

// Each part is a run of blocks with its own scratch and sums. Their number depends on the shape alone.
template <class T>
struct DiffusionPart {
  Carver<T> carver;
  T *before, *after, *residual, *pulled, *diffusion_gradient;  // (p, kSpan)
  T* sums;  // squared process residuals, squared noise residuals, the Poisson term

  DiffusionPart(Index sites, T* workspace) : carver{workspace} {
    for (T** piece : {&before, &after, &residual, &pulled, &diffusion_gradient})
      *piece = carver.take(sites * kSpan<T>);
    sums = carver.take(3);
  }

  static Index blocks(Index times) { return times / (kSpan<T> - 1) + 1; }
  static Index size(Index sites) { return DiffusionPart(sites, nullptr).carver.used; }
  static Index count(Index times) { return blocks(times) < 16 ? 1 : blocks(times) < 128 ? 4 : 16; }
};

template <class T>
Index diffusion_workspace(Index times, Index sites) {
  return DiffusionPart<T>::count(times) * DiffusionPart<T>::size(sites);
}

// Lane l holds the transition from state first + l to the next. Writes the process term's gradient for the
// states first + 1 to first + kSpan - 1, and returns the squared residuals of the transitions out of them.
template <class T>
T diffusion_block(const DiffusionArgs<T>& a, const DiffusionPart<T>& part, Index first, T precision) {
  using V = Pack<T>;
  constexpr Index kWidth = kSpan<T>;
  const Index p = a.sites;
  const T* psi = a.unknowns + a.diffusion_start;
  T valid[kWidth], owned[kWidth];
  const T* rows[kWidth + 1];
  for (Index l = 0; l <= kWidth; ++l) {
    const Index t = first + l;
    rows[l] = a.unknowns + (t < 0 ? 0 : t > a.times ? a.times : t) * p;
    if (l < kWidth) valid[l] = t >= 0 && t < a.times, owned[l] = l > 0;
  }
  for (Index i = 0; i < p; ++i) {
    for (Index l = 0; l < kWidth; ++l) part.before[i * kWidth + l] = rows[l][i];
    for (Index l = 0; l < kWidth; ++l) part.after[i * kWidth + l] = rows[l + 1][i];
  }

  V squares{};
  for (Index lane = 0; lane < kWidth; lane += kLanes<T>) {
    const auto at = [lane](T* array, Index site) GVASSM_LAMBDA { return array + site * kWidth + lane; };
    for (Index i = 0; i < p; ++i) {
      const V own = load(at(part.before, i));
      V flux{};
      for (Index n = a.neighbour_start[i]; n < a.neighbour_start[i + 1]; ++n) {
        const Index j = a.neighbours[n];
        flux += (psi[i] + psi[j]) * (load(at(part.before, j)) - own);
      }
      const V residual = load(valid + lane) * (load(at(part.after, i)) - own - T(0.5) * flux);
      store(at(part.residual, i), residual);
      squares += load(owned + lane) * residual * residual;
    }
    for (Index i = 0; i < p; ++i) {
      const V own = load(at(part.before, i)), residual = load(at(part.residual, i));
      V flux{}, slope{};
      for (Index n = a.neighbour_start[i]; n < a.neighbour_start[i + 1]; ++n) {
        const Index j = a.neighbours[n];
        const V gap = load(at(part.residual, j)) - residual;
        flux += (psi[i] + psi[j]) * gap;
        slope += gap * (own - load(at(part.before, j)));
      }
      store(at(part.pulled, i), residual + T(0.5) * flux);
      store(at(part.diffusion_gradient, i),
            load(at(part.diffusion_gradient, i)) + load(owned + lane) * slope);
    }
  }
  for (Index l = 1; l < kWidth && first + l <= a.times; ++l) {
    T* out = a.gradient + (first + l) * p;
    for (Index i = 0; i < p; ++i)
      out[i] = precision * (part.pulled[i * kWidth + l] - part.residual[i * kWidth + l - 1]);
  }
  return sum_lanes<T>(squares);
}

// The noise and Poisson terms of the data rows [begin, end).
template <class T>
void observe_rows(const DiffusionArgs<T>& a, Index begin, Index end, T precision, double* sums) {
  const Index state = a.sites, intensity = (a.times + 1) * a.sites;
  Pack<T> squares{}, poisson{};
  for_each_pack<T>(begin * a.sites, end * a.sites, [&](auto lanes) GVASSM_LAMBDA {
    const Pack<T> v = lanes.get(a.unknowns + intensity), gap = v - lanes.get(a.unknowns + state);
    const Pack<T> count = lanes.get(a.counts), exposure = lanes.get(a.exposure);
    const Pack<T> rate = exposure > T(0) ? exposure * exp_lanes<T>(v) : Pack<T>{};
    squares += gap * gap;
    poisson += count * v - rate;
    lanes.set(a.gradient + intensity, count - rate - precision * gap);
    lanes.set(a.gradient + state, lanes.get(a.gradient + state) + precision * gap);
  });
  sums[1] += sum_lanes<T>(squares);
  sums[2] += sum_lanes<T>(poisson);
}

template <class T>
void diffusion(const DiffusionArgs<T>& a, const Launch& launch) {
  using Part = DiffusionPart<T>;
  enum { kNoise, kProcess, kDiffusion, kAlpha };
  const Index p = a.sites, blocks = Part::blocks(a.times), parts = Part::count(a.times);
  const T *psi = a.unknowns + a.diffusion_start, *alpha = a.unknowns + a.alpha_start;
  const T* log_variance = a.unknowns + a.variance_start;
  T precision[4];
  for (int k = 0; k < 4; ++k) precision[k] = std::exp(-log_variance[k]);
  const auto part_at = [&](Index number) { return Part(p, a.workspace + number * Part::size(p)); };

  parallel_for(parts, a.times * p * kEntryWork, launch, [&](Index begin, Index end) {
    for (Index number = begin; number < end; ++number) {
      const Part part = part_at(number);
      double sums[3] = {};
      fill<T>(p * kSpan<T>, part.diffusion_gradient, 0);
      for (Index block = blocks * number / parts; block < blocks * (number + 1) / parts; ++block) {
        const Index first = block * (kSpan<T> - 1) - 1, stop = first + kSpan<T> - 1;
        sums[0] += diffusion_block(a, part, first, precision[kProcess]);
        observe_rows(a, first < 0 ? 0 : first, stop < a.times ? stop : a.times, precision[kNoise], sums);
      }
      for (int k = 0; k < 3; ++k) part.sums[k] = T(sums[k]);
    }
  });

  double value = a.constant - 0.5 * p * (kLogTwoPi + std::log(a.initial_variance)), squares[4] = {};
  T *psi_gradient = a.gradient + a.diffusion_start, *alpha_gradient = a.gradient + a.alpha_start;
  for (Index k = 0; k < a.basis_size; ++k) {
    squares[kAlpha] += alpha[k] * alpha[k] / a.eigenvalues[k];
    value -= 0.5 * std::log(a.eigenvalues[k]);
    alpha_gradient[k] = -precision[kAlpha] * alpha[k] / a.eigenvalues[k];
  }
  const T initial_precision = T(1 / a.initial_variance);
  for (Index i = 0; i < p; ++i) {
    value -= 0.5 * initial_precision * a.unknowns[i] * a.unknowns[i];
    a.gradient[i] -= initial_precision * a.unknowns[i];
    const T* basis = a.basis + i * a.basis_size;
    T gap = psi[i];
    for (Index k = 0; k < a.basis_size; ++k) gap -= basis[k] * alpha[k];
    squares[kDiffusion] += gap * gap;
    psi_gradient[i] = -precision[kDiffusion] * gap;
    for (Index k = 0; k < a.basis_size; ++k) alpha_gradient[k] += precision[kDiffusion] * gap * basis[k];
  }
  for (Index number = 0; number < parts; ++number) {
    const Part part = part_at(number);
    squares[kProcess] += part.sums[0];
    squares[kNoise] += part.sums[1];
    value += part.sums[2];
    for (Index i = 0; i < p; ++i) {
      Pack<T> slope{};
      for (Index l = 0; l < kSpan<T>; l += kLanes<T>)
        slope += load(part.diffusion_gradient + i * kSpan<T> + l);
      psi_gradient[i] += T(0.5) * precision[kProcess] * sum_lanes<T>(slope);
    }
  }

  const Index terms[4] = {a.times * p, a.times * p, p, a.basis_size};
  for (int k = 0; k < 4; ++k) {
    const double shape = a.priors[k] + 0.5 * terms[k], scale = a.priors[4 + k] + 0.5 * squares[k];
    value -= shape * log_variance[k] + scale * precision[k] + 0.5 * terms[k] * kLogTwoPi;
    a.gradient[a.variance_start + k] = T(scale * precision[k] - shape);
  }
  *a.value = T(value);
}

template <class T>
DiffusionKernels<T> diffusion_table() {
  return {diffusion_workspace<T>, diffusion<T>};
}

}  // namespace gvassm::GVASSM_TARGET

GVASSM_OFFER(DiffusionKernels<float>, diffusion_table<float>)
GVASSM_OFFER(DiffusionKernels<double>, diffusion_table<double>)
