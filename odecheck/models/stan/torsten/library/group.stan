// Subjects whose tables are joined end to end. An array has a row for each subject, or for each table row.

matrix THIS_group(int n, array[] int len, array[] real time, array[] real amt, array[] real rate,
    array[] real ii, array[] int evid, array[] int cmt, array[] int addl, array[] int ss,
    array[,] real theta, array[,] real biovar, array[,] real tlag, data array[,] real x_r,
    array[,] int x_i, data array[] real tol, int limit) {
  int nt = size(time);
  matrix[n, nt] result;
  for (j in 1:size(len)) {
    int last = sum(len[1:j]);
    int first = last - len[j] + 1;
    array[size(theta) == nt ? len[j] : 1, size(theta[1])] real own_theta;
    for (i in 1:size(own_theta)) own_theta[i] = theta[size(theta) == nt ? first + i - 1 : size(theta) == 1 ? 1 : j];
    array[size(biovar) == nt ? len[j] : 1, size(biovar[1])] real own_biovar;
    for (i in 1:size(own_biovar)) own_biovar[i] = biovar[size(biovar) == nt ? first + i - 1 : size(biovar) == 1 ? 1 : j];
    array[size(tlag) == nt ? len[j] : 1, size(tlag[1])] real own_tlag;
    for (i in 1:size(own_tlag)) own_tlag[i] = tlag[size(tlag) == nt ? first + i - 1 : size(tlag) == 1 ? 1 : j];
    result[:, first:last] = THIS_solve(n, time[first:last], amt[first:last], rate[first:last],
        ii[first:last], evid[first:last], cmt[first:last], addl[first:last], ss[first:last],
        own_theta, own_biovar, own_tlag,
        x_r[(size(x_r) == nt ? first : size(x_r) == 1 ? 1 : j):(size(x_r) == nt ? last : size(x_r) == 1 ? 1 : j)],
        x_i[(size(x_i) == nt ? first : size(x_i) == 1 ? 1 : j):(size(x_i) == nt ? last : size(x_i) == 1 ? 1 : j)],
        tol, limit);
  }
  return result;
}
