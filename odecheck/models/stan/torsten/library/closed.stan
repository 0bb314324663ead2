// A model that is the closed form EXACT. It takes the solver's arguments, and has no use for them.

vector THIS_advance(vector y, real t0, real t1, vector rates, array[] real theta,
    data array[] real x_r, array[] int x_i, data array[] real tol, int limit) {
  return EXACT(y, t1 - t0, rates, theta);
}

vector THIS_trough(int n, real now, vector inflow, real dose, real rate, real ii,
    array[] real theta, data array[] real x_r, array[] int x_i, data array[] real tol, int limit) {
  return THIS_exact_trough(n, inflow, dose, rate, ii, theta);
}

matrix THIS_linode(array[] real time, array[] real amt, array[] real rate, array[] real ii,
    array[] int evid, array[] int cmt, array[] int addl, array[] int ss, array[] matrix K,
    array[,] real biovar, array[,] real tlag) {
  array[size(K), rows(K[1]) * rows(K[1])] real theta;
  for (i in 1:size(K)) theta[i] = to_array_1d(K[i]);
  return THIS_solve(rows(K[1]), time, amt, rate, ii, evid, cmt, addl, ss, theta, biovar, tlag,
      rep_array(0.0, 1, 0), rep_array(0, 1, 0), {0.0}, 0);
}

matrix THIS_linode(array[] real time, array[] real amt, array[] real rate, array[] real ii,
    array[] int evid, array[] int cmt, array[] int addl, array[] int ss, matrix K,
    array[,] real biovar, array[,] real tlag) {
  return THIS_solve(rows(K), time, amt, rate, ii, evid, cmt, addl, ss, {to_array_1d(K)}, biovar, tlag,
      rep_array(0.0, 1, 0), rep_array(0, 1, 0), {0.0}, 0);
}
