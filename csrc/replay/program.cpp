#include "replay/program.h"

#include <algorithm>
#include <stdexcept>

namespace gvassm::replay {
namespace {

// Small enough that no sum of three offsets can overflow.
constexpr Index kLargestOffset = Index(1) << 48;
constexpr int kMostSlots = 1 << 16;

void require(bool condition, const char* message) {
  if (!condition) throw std::invalid_argument(message);
}

bool steps_by(const std::vector<Index>& offsets, Index stride) {
  for (std::size_t n = 1; n < offsets.size(); ++n)
    if (offsets[n] - offsets[n - 1] != stride) return false;
  return true;
}

Access::Pattern pattern_of(const Access& access) {
  const bool repeating = steps_by(access.columns, 0);
  if (repeating && steps_by(access.rows, 0)) return Access::kUniform;
  if (steps_by(access.columns, 1))
    return steps_by(access.rows, access.columns.size()) ? Access::kDense : Access::kContiguousRows;
  return repeating ? Access::kRepeatingRows : Access::kScattered;
}

int operand_count(Op op) {
#define GVASSM_CASE(name) case Op::name:
  switch (op) {
    GVASSM_UNARY_OPS(GVASSM_CASE) return 1;
    GVASSM_BINARY_OPS(GVASSM_CASE) return 2;
    GVASSM_TERNARY_OPS(GVASSM_CASE) return 3;
    default:
      throw std::invalid_argument("an instruction is unknown");
  }
#undef GVASSM_CASE
}

template <class Enum>
Enum named(const std::string& name, std::initializer_list<const char*> names) {
  const auto found = std::find(names.begin(), names.end(), name);
  if (found == names.end()) throw std::invalid_argument("there is no operation named " + name);
  return Enum(found - names.begin());
}

}  // namespace

Op op_named(const std::string& name) {
#define GVASSM_NAME(name) #name,
  return named<Op>(name, {"load", "store", "accumulate", GVASSM_OPS(GVASSM_NAME)});
#undef GVASSM_NAME
}

Kind kind_named(const std::string& name) {
  return named<Kind>(name,
                     {"loop", "zero", "require", "transpose", "contract", "cholesky", "solve", "invert"});
}

AlignedBuffer::AlignedBuffer(Index size) : size_(size) {
  constexpr Index kLine = 64 / sizeof(double);
  require(size >= 0 && size <= kLargestOffset, "a buffer's size is out of range");
  memory_.resize(size + kSlack + kLine);
  data_ = memory_.data() + kLine - reinterpret_cast<std::uintptr_t>(memory_.data()) / sizeof(double) % kLine;
}

double* thread_workspace(Index size) {
  static thread_local AlignedBuffer workspace;
  if (workspace.size() < size) workspace = AlignedBuffer(size);
  return workspace.data();
}

Program::Program(std::vector<Step> steps, Index scratch, const std::vector<double>& constants,
                 std::vector<Index> inputs, std::vector<Index> outputs)
    : steps_(std::move(steps)),
      constants_(constants.size()),
      sizes_{scratch, Index(constants.size())},
      first_output_(kFirstInput + inputs.size()) {
  std::copy(constants.begin(), constants.end(), constants_.data());
  sizes_.insert(sizes_.end(), inputs.begin(), inputs.end());
  sizes_.insert(sizes_.end(), outputs.begin(), outputs.end());
  for (const Index size : sizes_)
    require(size >= 0 && size <= kLargestOffset, "a buffer's size is out of range");
  for (Step& step : steps_) {
    require(!step.accesses.empty(), "a step touches no memory");
    for (Access& access : step.accesses) check(access);
    step.kind == Kind::loop ? check_loop(step) : check_matrices(step);
  }
}

void Program::check(Access& access) const {
  require(access.buffer >= 0 && access.buffer < int(sizes_.size()), "a buffer's number is out of range");
  Index lowest = 0, highest = 0;
  for (const std::vector<Index>* offsets : {&access.batch, &access.rows, &access.columns}) {
    require(!offsets->empty(), "an access is empty");
    const auto [low, high] = std::minmax_element(offsets->begin(), offsets->end());
    require(*low >= -kLargestOffset && *high <= kLargestOffset, "an index is out of range");
    lowest += *low, highest += *high;
  }
  require(lowest >= 0 && highest < sizes_[access.buffer], "an index is out of range");
  access.pattern = pattern_of(access);
  access.readable = sizes_[access.buffer] + (access.buffer < kFirstInput ? kSlack : 0);
  access.first = access.batch[0] + access.rows[0] + access.columns[0];
}

void Program::check_writable(const Access& access) const {
  require(access.buffer == kScratch || access.buffer >= first_output_,
          "a step writes to an input or a constant");
}

void Program::check_loop(Step& step) const {
  const Access& lead = step.accesses[0];
  for (const Access& access : step.accesses)
    require(access.rows.size() == lead.rows.size() && access.columns.size() == lead.columns.size() &&
                access.batch.size() + 1 == step.bounds.size(),
            "a loop's accesses differ in shape");
  require(step.bounds.front() == 0 &&
              step.bounds.back() == Index((step.splits_rows ? lead.rows : lead.columns).size()) &&
              std::adjacent_find(step.bounds.begin(), step.bounds.end(), std::greater_equal<>()) ==
                  step.bounds.end(),
          "a loop's parts do not cover it");

  std::vector<bool> filled;
  const auto read = [&](int slot) {
    require(slot >= 0 && slot < int(filled.size()) && filled[slot], "an instruction reads an empty slot");
  };
  const auto fill = [&](int slot) {
    require(slot >= 0 && slot < kMostSlots, "a slot's number is out of range");
    if (slot >= int(filled.size())) filled.resize(slot + 1);
    filled[slot] = true;
  };
  const auto access = [&](int number) -> const Access& {
    require(number >= 0 && number < int(step.accesses.size()), "an access's number is out of range");
    return step.accesses[number];
  };
  for (Instruction& instruction : step.code) {
    auto& [op, out, a, b, c, scale] = instruction;
    if (op == Op::load) {
      access(a), fill(out);
    } else if (op == Op::store || op == Op::accumulate) {
      check_writable(access(out)), read(a);
      if (op == Op::accumulate) read(b);
    } else {
      const int count = operand_count(op);
      if (count < 2) b = a;
      if (count < 3) c = a;
      read(a), read(b), read(c), fill(out);
      require(out != a && out != b && out != c, "an instruction overwrites its operand");
    }
  }
  step.slots = filled.size();
}

void Program::check_matrices(const Step& step) const {
  const std::vector<Access>& all = step.accesses;
  const auto rows = [&](int number) { return all[number].rows.size(); };
  const auto columns = [&](int number) { return all[number].columns.size(); };
  const auto contiguous = [&](int number) { return steps_by(all[number].columns, 1); };
  bool fits = false;
  switch (step.kind) {
    case Kind::zero:
      fits = all.size() == 1 && columns(0) == 2 && all[0].columns[0] <= all[0].columns[1];
      break;
    case Kind::require:
      fits = all.size() == 1;
      break;
    case Kind::transpose:
      fits =
          all.size() == 2 && rows(0) == columns(1) && columns(0) == rows(1) && contiguous(0) && contiguous(1);
      break;
    case Kind::contract:
      fits = all.size() == 3 && columns(0) == columns(1) && rows(0) == rows(2) && rows(1) == columns(2) &&
             contiguous(0) && contiguous(1);
      break;
    case Kind::cholesky:
      fits = all.size() == 2 && rows(0) == columns(0) && rows(1) == rows(0) && columns(1) == rows(0);
      break;
    case Kind::solve:
      fits = all.size() == 3 && rows(1) == rows(0) && columns(1) == rows(0) && rows(2) == rows(0) &&
             columns(2) == columns(0);
      break;
    case Kind::invert:
      fits = all.size() == 2 && rows(1) == rows(0) && columns(1) == rows(0) && columns(0) == rows(0) + 2;
      break;
    case Kind::loop:
      break;
  }
  for (const Access& access : all) fits &= access.batch.size() == all[0].batch.size();
  require(fits, "a step's accesses do not fit it");
  if (step.kind != Kind::require) check_writable(all[0]);
}

}  // namespace gvassm::replay
