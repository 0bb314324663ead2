// The trough of a steady state, where the model is the closed form EXACT. `inflow` is 1 where the dose goes.
// An interval takes y to M y + b, so the trough solves (I - M) y = b.

vector THIS_exact_trough(int n, vector inflow, real dose, real rate, real ii, array[] real theta) {
  vector[4] pieces = odecheck_pmx_cycle(dose, rate, ii);
  vector[n] b = (rate == 0 ? dose : 0) * inflow;
  for (piece in 1:2) b = EXACT(b, pieces[piece], pieces[piece + 2] * inflow, theta);
  matrix[n, n] rest;
  for (j in 1:n) {
    vector[n] unit = rep_vector(0, n);
    unit[j] = 1;
    rest[:, j] = unit - EXACT(unit, pieces[1] + pieces[2], rep_vector(0, n), theta);
  }
  return rest \ b;
}
