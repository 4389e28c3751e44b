/** Memoizes the last call: `compute` runs again only when the argument is a different object. */
export function rememberLast<From extends object, To>(compute: (from: From) => To): (from: From) => To {
  let last: { readonly from: From; readonly to: To } | undefined;
  return (from) => {
    if (last?.from !== from) last = { from, to: compute(from) };
    return last.to;
  };
}
