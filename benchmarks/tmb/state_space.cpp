// The state-space assessment with North Sea cod's options: random-walk recruitment, a plus group,
// AR(1) correlation among the steps in log F, catch multipliers, and independent errors.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_MATRIX(mortality);  // year by age
  DATA_IVECTOR(f_state);
  DATA_IVECTOR(f_keys);    // the sd of each state, and then the correlation
  DATA_IVECTOR(process_keys);
  DATA_VECTOR(log_observed);
  DATA_IVECTOR(year);
  DATA_IVECTOR(age);
  DATA_IVECTOR(is_catch);
  DATA_VECTOR(timing);
  DATA_IVECTOR(level_key);  // catchability or catch multiplier; -1 for none
  DATA_IVECTOR(sd_key);
  PARAMETER_VECTOR(theta);
  PARAMETER_MATRIX(states);  // a column a year: log N at each age, and then log F

  int years = mortality.rows(), ages = mortality.cols(), count = states.rows() - ages;
  vector<Type> precision = exp(-theta);
  Type half_log_two_pi = 0.5 * log(2 * M_PI), total = 0;
  auto misfit = [&](Type error, int key) {
    Type standardised = error * precision(key);
    return 0.5 * standardised * standardised + theta(key) + half_log_two_pi;
  };

  matrix<Type> z(years, ages);
  for (int y = 0; y < years; y++)
    for (int a = 0; a < ages; a++) z(y, a) = mortality(y, a) + exp(states(ages + f_state(a), y));

  // Written as a regression on the state before, which keeps the Hessian as sparse as it can be.
  Type rho = tanh(theta(f_keys(count))), rest = 1 - rho * rho, scale = 1 / sqrt(rest);
  for (int y = 1; y < years; y++) {
    Type before = 0;
    for (int k = 0; k < count; k++) {
      Type step = (states(ages + k, y) - states(ages + k, y - 1)) * precision(f_keys(k));
      Type error = k ? (step - rho * before) * scale : step;
      total += 0.5 * error * error + theta(f_keys(k)) + half_log_two_pi;
      before = step;
    }
    total += 0.5 * (count - 1) * log(rest);
    total += misfit(states(0, y) - states(0, y - 1), process_keys(0));
    for (int a = 1; a < ages; a++) {
      Type expected = states(a - 1, y - 1) - z(y - 1, a - 1);
      if (a == ages - 1) expected = log(exp(expected) + exp(states(a, y - 1) - z(y - 1, a)));
      total += misfit(states(a, y) - expected, process_keys(a));
    }
  }

  for (int i = 0; i < log_observed.size(); i++) {
    int y = year(i), a = age(i);
    Type expected = states(a, y);
    if (is_catch(i))
      expected += states(ages + f_state(a), y) + log((1 - exp(-z(y, a))) / z(y, a));
    else
      expected -= timing(i) * z(y, a);
    if (level_key(i) >= 0) expected += is_catch(i) ? -theta(level_key(i)) : theta(level_key(i));
    total += misfit(log_observed(i) - expected, sd_key(i));
  }
  return total;
}
