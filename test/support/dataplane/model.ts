// RFC 8279 §6.5 as it is written: bit by bit, on plain sets, sharing no code with the product.

/** `birt` maps each BFR-id to its neighbour. Gives the BFR-ids of each copy, and whether one stays here. */
export function forwardByTheBook(bfrIds, ownBfrId, birt) {
  const remaining = new Set(bfrIds);
  const isLocal = remaining.delete(ownBfrId);
  const copies = [];
  for (const bfrId of [...remaining].sort((a, b) => a - b)) {
    const neighbor = birt.get(bfrId);
    if (!remaining.has(bfrId) || neighbor === undefined) continue;
    const masked = [...remaining].filter((each) => birt.get(each) === neighbor);
    copies.push({ neighbor, bfrIds: masked });
    for (const each of masked) remaining.delete(each);
  }
  return { isLocal, copies };
}
