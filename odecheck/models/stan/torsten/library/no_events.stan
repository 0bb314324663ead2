// Subjects whose output times are joined end to end.
matrix THIS_integrate(array[,] real y0, real t0, array[] int len, array[] real ts, array[,] real theta,
    data array[,] real x_r, array[,] int x_i, data array[] real tol, int limit) {
  int n = size(y0[1]);
  matrix[n, sum(len)] result;
  int last = 0;
  for (j in 1:size(len)) {
    array[len[j]] vector[n] y = METHOD(THIS_plain_rhs, to_vector(y0[j]), t0, ts[(last + 1):(last + len[j])],
        tol[1], tol[2], limit, theta[j], x_r[min(j, size(x_r))], x_i[min(j, size(x_i))]);
    for (i in 1:len[j]) result[:, last + i] = y[i];
    last += len[j];
  }
  return result;
}

vector THIS_plain_rhs(real t, vector y, array[] real theta, data array[] real x_r, array[] int x_i) {
  return to_vector(RHS(t, AS_GIVEN(y), theta, x_r, x_i));
}
