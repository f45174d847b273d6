// The eigendecomposition of a small positive definite matrix: Householder's reduction, then implicit QR steps
// with Wilkinson's shift.
//
// A Wishart path needs one for each time, and each waits for the last. A general library's solver is tuned
// for larger matrices. Here every update of the eigenvectors is a few whole packs.
#pragma once

#include "cpu/square.h"

namespace gvassm::GVASSM_TARGET {

// The matrix is vectors' diag(values) vectors. The values are in no order.
struct Spectrum {
  Square vectors;
  double* values;
};

class SpectrumSolver {
 public:
  explicit SpectrumSolver(SquareCarver& carver)
      : beside_(carver.vector()), normal_(carver.vector()), image_(carver.vector()) {}

  // Overwrites `a`. The values are NaN if `a` is not finite or the iteration does not settle.
  void solve(Square a, Spectrum out) const {
    const Index k = a.size;
    // With a trace of one, no square overflows.
    double trace = 0;
    for (Index i = 0; i < k; ++i) trace += a[i][i];
    clear(out.vectors);
    for (Index i = 0; i < k; ++i) set_scaled(a[i], 1 / trace, a[i], k), out.vectors[i][i] = 1;
    for (Index i = 0; i < k; ++i) {
      out.values[i] = a[i][i];
      if (i + 1 < k) beside_[i] = reflect(a, out.vectors, i + 1);
    }
    if (!diagonalise(out)) trace = __builtin_nan("");
    set_scaled(out.values, trace, out.values, k);
  }

 private:
  static constexpr Index kMostStepsAValue = 30;
  static constexpr double kEpsilon = 0x1p-53, kNegligibleSquare = 1e-280;

  // Reflects the coordinates from `first` on, so that the row above has one entry among them. Returns it.
  double reflect(Square a, Square vectors, Index first) const {
    const Index k = a.size;
    const double *row = a[first - 1], head = row[first];
    const double tail = dot(row + first + 1, row + first + 1, k - first - 1);
    if (tail < kNegligibleSquare) return head;
    const double length = __builtin_copysign(__builtin_sqrt(head * head + tail), head);
    const double weight = 1 / (length * (length + head));
    for (Index j = 0; j < k; ++j) normal_[j] = j < first ? 0 : j == first ? head + length : row[j];

    combine_rows(image_, normal_, vectors, first);
    for (Index i = first; i < k; ++i) add_scaled(vectors[i], -weight * normal_[i], image_, k);

    combine_rows(image_, normal_, a, first);
    set_scaled(image_, weight, image_, k);
    add_scaled(image_, -weight / 2 * dot(image_ + first, normal_ + first, k - first), normal_, k);
    across(k, [&](Index j) {
      const Doubles normal = load(normal_ + j), image = load(image_ + j);
      for (Index i = first; i < k; ++i)
        store(a[i] + j, load(a[i] + j) - normal_[i] * image - image_[i] * normal);
    });
    return -length;
  }

  // The last epsilon ends the work on values that are lost in the rounding of the largest.
  bool coupled(const double* diagonal, Index i) const {
    return __builtin_fabs(beside_[i]) >
           kEpsilon * (__builtin_fabs(diagonal[i]) + __builtin_fabs(diagonal[i + 1]) + kEpsilon);
  }

  bool diagonalise(Spectrum out) const {
    Index steps = kMostStepsAValue * out.vectors.size;
    for (Index last = out.vectors.size - 1; last > 0; --last) {
      while (coupled(out.values, last - 1)) {
        if (steps-- == 0) return false;
        Index first = last - 1;
        while (first > 0 && coupled(out.values, first - 1)) --first;
        chase(out, first, last);
      }
    }
    return true;
  }

  // One QR step on the rows first..last of the tridiagonal matrix. Rotations drive a bulge down and out.
  void chase(Spectrum out, Index first, Index last) const {
    double* diagonal = out.values;
    const double half = (diagonal[last - 1] - diagonal[last]) / 2;
    const double corner = beside_[last - 1] * beside_[last - 1];
    const double shift =
        diagonal[last] - corner / (half + __builtin_copysign(__builtin_sqrt(half * half + corner), half));
    double here = diagonal[first], link = beside_[first], lead = here - shift, bulge = link;
    for (Index i = first; i < last; ++i) {
      // The root and the reciprocal are found side by side, as this chain sets the pace of the whole model.
      const double square = lead * lead + bulge * bulge, length = __builtin_sqrt(square);
      const double inverse = 1 / square;
      double c = lead * inverse * length, s = bulge * inverse * length;
      if (__builtin_expect(square < kNegligibleSquare, 0)) c = 1, s = 0;
      if (i > first) beside_[i - 1] = length;
      const double turn = s * (diagonal[i + 1] - here) + c * (2 * link);
      diagonal[i] = here + s * turn;
      here = diagonal[i + 1] - s * turn;
      lead = c * turn - link;
      if (i + 1 < last) bulge = s * beside_[i + 1], link = c * beside_[i + 1];
      double *upper = out.vectors[i], *lower = out.vectors[i + 1];
      across(out.vectors.size, [&](Index j) {
        const Doubles x = load(upper + j), y = load(lower + j);
        store(upper + j, c * x + s * y);
        store(lower + j, c * y - s * x);
      });
    }
    diagonal[last] = here;
    beside_[last - 1] = lead;
  }

  double *beside_, *normal_, *image_;
};

}  // namespace gvassm::GVASSM_TARGET
