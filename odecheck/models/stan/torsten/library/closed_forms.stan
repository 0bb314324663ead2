// The amounts after a time `dt` under constant infusion `rates`, for the models that need no solver.

// What is left of an inflow of 1 that decays at `k`. The tiny term gives the limit at k = 0.
real odecheck_pmx_held(real k, real dt) {
  return -expm1(-(k + 1e-200) * dt) / (k + 1e-200);
}

// What is left, at decay `k`, of all that the depot has passed on.
real odecheck_pmx_absorbed(real k, real ka, real dt, real depot, real rate) {
  real through = exp(-fmin(ka, k) * dt) * odecheck_pmx_held(abs(ka - k), dt);
  return depot * ka * through + rate * (odecheck_pmx_held(k, dt) - through);
}

// theta: CL, V, ka
vector odecheck_pmx_onecpt(vector y, real dt, vector rates, array[] real theta) {
  real k = theta[1] / theta[2];
  real ka = theta[3];
  return [y[1] * exp(-ka * dt) + rates[1] * odecheck_pmx_held(ka, dt),
          y[2] * exp(-k * dt) + rates[2] * odecheck_pmx_held(k, dt)
          + odecheck_pmx_absorbed(k, ka, dt, y[1], rates[1])]';
}

// theta: CL, Q, V central, V peripheral, ka
vector odecheck_pmx_twocpt(vector y, real dt, vector rates, array[] real theta) {
  real k10 = theta[1] / theta[3];
  real k12 = theta[2] / theta[3];
  real k21 = theta[2] / theta[4];
  real ka = theta[5];
  real gap = sqrt(square(k10 + k12 - k21) + 4 * k12 * k21);
  real fast = (k10 + k12 + k21 + gap) / 2;
  real slow = k10 * k21 / fast;
  // Each compartment as if it decayed at one of the two rates alone.
  real central_fast = y[2] * exp(-fast * dt) + rates[2] * odecheck_pmx_held(fast, dt)
                      + odecheck_pmx_absorbed(fast, ka, dt, y[1], rates[1]);
  real central_slow = y[2] * exp(-slow * dt) + rates[2] * odecheck_pmx_held(slow, dt)
                      + odecheck_pmx_absorbed(slow, ka, dt, y[1], rates[1]);
  real other_fast = y[3] * exp(-fast * dt) + rates[3] * odecheck_pmx_held(fast, dt);
  real other_slow = y[3] * exp(-slow * dt) + rates[3] * odecheck_pmx_held(slow, dt);
  return [y[1] * exp(-ka * dt) + rates[1] * odecheck_pmx_held(ka, dt),
          ((fast - k21) * central_fast + (k21 - slow) * central_slow + k21 * (other_slow - other_fast)) / gap,
          ((k21 - slow) * other_fast + (fast - k21) * other_slow + k12 * (central_slow - central_fast)) / gap]';
}

// y' = K y + rates. The rates are the column of one more state, which stays at 1.
vector odecheck_pmx_exponential(vector y, real dt, vector rates, matrix K) {
  real total = fmax(sum(rates), 1e-100);
  return head(matrix_exp(append_row(append_col(K * dt, rates / total), rep_row_vector(0, rows(y) + 1)))
              * append_row(y, total * dt), rows(y));
}

// theta: K, column by column
vector odecheck_pmx_linode(vector y, real dt, vector rates, array[] real theta) {
  return odecheck_pmx_exponential(y, dt, rates, to_matrix(theta, rows(y), rows(y)));
}

// theta: CL, V, ka, ke
vector odecheck_pmx_onecpt_effcpt(vector y, real dt, vector rates, array[] real theta) {
  return odecheck_pmx_exponential(y, dt, rates, [[-theta[3], 0, 0],
                                                 [theta[3], -theta[1] / theta[2], 0],
                                                 [0, theta[4], -theta[4]]]);
}

// theta: CL, Q, V central, V peripheral, ka, ke
vector odecheck_pmx_twocpt_effcpt(vector y, real dt, vector rates, array[] real theta) {
  real k10 = theta[1] / theta[3];
  real k12 = theta[2] / theta[3];
  real k21 = theta[2] / theta[4];
  return odecheck_pmx_exponential(y, dt, rates, [[-theta[5], 0, 0, 0],
                                                 [theta[5], -k10 - k12, k21, 0],
                                                 [0, k12, -k21, 0],
                                                 [0, theta[6], 0, -theta[6]]]);
}
