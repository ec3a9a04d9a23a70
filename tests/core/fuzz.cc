// Seeded random calls of every kernel, for the address and undefined-behaviour sanitizers.
//
// A well-formed call must succeed whatever its numbers are. A damaged one may fail, but not crash.
#include <cstdio>
#include <random>
#include <vector>

#include "core.cc"

static std::mt19937 generator;

static int between(int least, int most) { return least + generator() % (most - least + 1); }
static bool chance(int percent) { return between(0, 99) < percent; }

// Often nothing or one, and seldom a multiple of the vector width.
static int batch() { return chance(25) ? between(0, 1) : between(2, 37); }

struct Trial {
  std::vector<std::vector<int32_t>> integers{{}};  // the first holds the options
  std::vector<Index> real_sizes;                   // arguments, and then results
  Index results = 1;
  double largest = 3;
  bool is_quick = true;  // even through a thousand squarings

  void options(std::initializer_list<int> values) { integers[0].insert(integers[0].end(), values); }
};

static Trial dense_trial() {
  const int task = between(0, 3), gradient = task < 2 && chance(50),
            counts = task >= 2 || chance(50);
  const int states = chance(8) ? between(18, 35) : between(1, 9), columns = states + 1;
  const int terms = task == 3 ? 1 : states < 4 && chance(20) ? between(20, 50) : between(1, 4);
  const int degree = counts ? 0 : between(0, lesser(terms - 1, 2));
  const int times = task == 1 ? between(1, 19) : 1;
  const int start = task == 0 && chance(20) ? terms * columns : states;
  const int kind = task == 2 ? 1 : between(0, terms >= 3 ? 4 : 3);
  Trial trial;
  trial.options({0, gradient, task, states, terms, counts, degree, times, start, kind});
  int size = 1;
  if (kind == 0) {
    size = between(1, terms);
    trial.options({2, between(0, 2), between(0, 2), size});
    for (int i = 0; i < size; i++) trial.options({between(0, terms - 1)});
    size *= 2;
  } else if (kind == 3) {
    const int first = between(0, terms * columns - 1);
    trial.options({first, size = between(1, terms * columns - first)});
  }
  const int matrices = counts ? lesser(terms, 2) : 1 + degree, column = !counts || terms == 1;
  const int weights = kind == 1 || kind == 2;
  const int inputs = (matrices * states + column + weights) * states + start + times;
  const int width = inputs + gradient * times * size, count = states > 9 ? between(0, 5) : batch();
  trial.real_sizes = {count * width, count * (gradient ? width : times * size)};
  trial.is_quick = count * times * columns * terms < 100;
  // Some go deeper than the squares that are kept.
  trial.largest = chance(10) ? 1e7 : 3;
  return trial;
}

static Trial sparse_trial() {
  const int states = chance(20) ? between(500, 2600) : between(1, 40), gradient = chance(50);
  const int weights = between(0, 3), group = chance(50) ? 1 : between(1, states + 1);
  const int times = between(1, 3), entries = between(0, 4 * states),
            spread = chance(50) ? 3 : states;
  const bool is_long = states < 12 && chance(30);
  Trial trial;
  trial.options({1, gradient, states, weights, group, times, chance(50), is_long ? 9000 : 150});
  trial.integers.resize(3);
  for (int e = 0; e < entries; e++) {
    const int source = between(0, states - 1);
    trial.integers[1].push_back(chance(3) ? 0 : source);
    trial.integers[2].push_back(chance(3) ? 0 : (source + between(0, spread)) % states);
  }
  const int outputs = times * (weights ? weights : ceil_div(states, group));
  const int width = entries + (1 + weights) * states + times + gradient * outputs,
            count = between(0, 3);
  trial.real_sizes = {count * width, count * (gradient ? width : outputs)};
  trial.largest = is_long ? 50 : 1;
  return trial;
}

static Trial circuit_trial() {
  const int arithmetic = between(0, 3), importances = arithmetic == 1 && chance(50);
  const int rows = 2 * between(1, 6),
            registers = 3 + 2 * rows + (chance(5) ? 40000 : between(1, 30));
  const int length = between(0, 200), layout = between(0, 2),
            cases = batch() * (chance(30) ? 29 : 1);
  const int outputs = importances ? 3 * rows + 1 : between(1, 5);
  Trial trial;
  trial.options({2, arithmetic, importances, registers, rows, layout == 1});
  trial.integers.resize(3);
  auto& table = trial.integers[1];
  for (int i = 0; i < length; i++) {
    table.insert(table.end(),
                 {between(0, registers - 1), between(1, 4), between(1, lesser(length - i, 3))});
    for (int k = 0; k < 8; k++) table.push_back(between(0, registers - 1));
  }
  table.resize(table.size() + CircuitShape::kTableWidth * between(0, 2));
  for (int k = 0; k < outputs; k++) trial.integers[2].push_back(between(0, registers - 1));
  for (int row = 0; layout == 2 && row < rows; row++)
    trial.real_sizes.push_back(chance(20) ? 1 : cases);
  if (layout != 2) trial.real_sizes.push_back(rows * cases);
  trial.results = importances ? 5 : arithmetic == 3 ? 2 : 1;
  for (int k = 0; k < trial.results; k++) {
    trial.real_sizes.push_back(cases * (!importances ? outputs : k ? rows : 1));
  }
  trial.largest = 1;
  return trial;
}

static void damage(Trial& trial) {
  const int32_t odd[] = {-1, 0, 1, 2, 3, 7, 64, 50000, INT32_MIN};
  auto& numbers = trial.integers[chance(60) ? 0 : between(0, trial.integers.size() - 1)];
  Index& size = trial.real_sizes[between(0, trial.real_sizes.size() - 1)];
  const int how = between(0, 5);
  if (how < 2 && !numbers.empty()) numbers[between(0, numbers.size() - 1)] = odd[between(0, 8)];
  if (how == 2 && !numbers.empty()) numbers.resize(between(0, numbers.size() - 1));
  if (how == 3) size = chance(50) ? size + 1 : size / 2;
  if (how == 4) trial.results = between(0, trial.real_sizes.size());
  if (how == 5)
    trial.integers.erase(trial.integers.begin() + between(0, trial.integers.size() - 1));
}

template <class Real>
static const char* attempt(Trial& trial, Type type) {
  const double special[] = {0, -0.0,   kNaN,  kInfinity, -kInfinity, -1,
                            1, 1e-310, 1e-30, 1e30,      1e300};
  const int zeros = between(0, 2) * 45, specials = chance(60) ? 0 : chance(50) ? 1 : 30;
  std::vector<std::vector<Real>> reals;
  std::vector<Array> arrays;
  for (auto& numbers : trial.integers) {
    numbers.shrink_to_fit();
    arrays.push_back({numbers.data(), Index(numbers.size()), kInt32});
  }
  for (const Index size : trial.real_sizes) {
    for (Real& x : reals.emplace_back(size)) {
      const double ordinary = chance(zeros) ? 0 : trial.largest * between(0, 1000) / 1000;
      x = chance(specials) ? special[between(0, !trial.is_quick     ? 6
                                                : sizeof(Real) == 4 ? 9
                                                                    : 10)]
                           : ordinary;
    }
    arrays.push_back({reals.back().data(), size, type});
  }
  return jaxrel_run(arrays.data(), arrays.size() - trial.results, trial.results);
}

int main(int, char** arguments) {
  const int seeds = arguments[1] ? atoi(arguments[1]) : 1500;
  int refused = 0;
  for (int seed = 0; seed < seeds; seed++) {
    generator.seed(seed);
    jaxrel_set_threads(between(1, 3));
    Trial trial = seed % 3 == 0 ? dense_trial() : seed % 3 == 1 ? sparse_trial() : circuit_trial();
    const char* error =
        chance(20) ? attempt<float>(trial, kFloat32) : attempt<double>(trial, kFloat64);
    if (error) return printf("Seed %d was refused: %s.\n", seed, error), 1;
    damage(trial);
    refused += attempt<double>(trial, chance(5) ? kOtherType : kFloat64) != nullptr;
  }
  printf("%d lanes: %d calls ran, and %d of as many damaged ones were refused.\n", kLanes, seeds,
         refused);
  return refused < seeds / 2;
}
