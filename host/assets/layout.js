// Lays an acyclic graph out in layers, from left to right.

/**
 * @typedef {object} Box
 * @property {number} width
 * @property {number} height
 * @property {number} port How far below its top edges arrive.
 * @property {number} x
 * @property {number} y
 * @property {number} layer
 */
/**
 * @typedef {object} Link
 * @property {Box} from
 * @property {Box} to
 * @property {number} port How far below the top of `from` it leaves.
 * @property {Box[]} via The gaps that it passes through, in the layers between.
 */

const ACROSS = 78;
const DOWN = 16;
const SWEEPS = 4;

/**
 * @param {number} width
 * @param {number} height
 * @returns {Box}
 */
export const box = (width, height, port = height / 2) => ({
  width,
  height,
  port,
  x: 0,
  y: 0,
  layer: 0,
});

/**
 * Splits boxes into the groups that links hold together, and keeps their order.
 * @template {Box} B
 * @param {B[]} boxes
 * @param {Link[]} links
 */
export function groups(boxes, links) {
  /** @type {Map<Box, Box>} */
  const parents = new Map();
  const root = (/** @type {Box} */ it) => {
    for (let parent; (parent = parents.get(it));) it = parent;
    return it;
  };
  for (const { from, to } of links) {
    if (root(from) !== root(to)) parents.set(root(to), root(from));
  }
  const roots = boxes.map(root);
  return [...new Set(roots)].map((one) => boxes.filter((_, at) => roots[at] === one));
}

/**
 * Places the boxes of one group, routes its links, and gives its size.
 * @param {Box[]} boxes
 * @param {Link[]} links
 */
export function arrange(boxes, links) {
  assignLayers(boxes, links);
  const hops = links.flatMap((link) => {
    for (let layer = link.from.layer + 1; layer < link.to.layer; layer++) {
      link.via.push({ ...box(0, 0), layer });
    }
    const way = [link.from, ...link.via, link.to];
    return way.slice(1).map((to, at) => ({ from: way[at], to, port: at ? 0 : link.port }));
  });
  const all = [...boxes, ...links.flatMap(({ via }) => via)];
  const depth = Math.max(...all.map(({ layer }) => layer)) + 1;
  const layers = Array.from({ length: depth }, (_, at) => all.filter(({ layer }) => layer === at));

  let x = 0;
  for (const layer of layers) {
    const width = Math.max(0, ...layer.map((it) => it.width));
    for (const it of layer) {
      it.width ||= width;
      it.x = hops.some(({ to }) => to === it) ? x : x + width - it.width;
    }
    x += width + ACROSS;
    stack(layer, () => []);
  }
  /** @param {Box} it */
  const behind = (it) =>
    hops.filter(({ to }) => to === it).map(({ from, port }) => from.y + port - it.port);
  /** @param {Box} it */
  const ahead = (it) =>
    hops.filter(({ from }) => from === it).map(({ to, port }) => to.y + to.port - port);
  for (let sweep = 0; sweep < SWEEPS; sweep++) {
    for (const layer of layers.toReversed()) stack(layer, ahead);
    for (const layer of layers) stack(layer, (it) => (behind(it).length ? behind(it) : ahead(it)));
  }
  stack(layers[0], ahead);

  const top = Math.min(...all.map(({ y }) => y));
  for (const it of all) it.y = Math.round(it.y - top);
  return { width: x - ACROSS, height: Math.max(...all.map(({ y, height }) => y + height)) };
}

/**
 * Each box comes after all that feed it. One that nothing feeds comes as late as it can.
 * @param {Box[]} boxes
 * @param {Link[]} links
 */
function assignLayers(boxes, links) {
  for (let round = 0; round < boxes.length; round++) {
    const early = links.filter(({ from, to }) => to.layer <= from.layer);
    if (!early.length) break;
    for (const { from, to } of early) to.layer = Math.max(to.layer, from.layer + 1);
  }
  for (const source of boxes.filter(({ layer }) => layer === 0)) {
    const fed = links.filter(({ from }) => from === source).map(({ to }) => to.layer);
    if (fed.length) source.layer = Math.min(...fed) - 1;
  }
}

/**
 * Puts each box of a layer near the mean of the heights that would make its links level.
 * Boxes that would overlap form a block, which moves as one.
 * @param {Box[]} layer
 * @param {(box: Box) => number[]} wishes
 */
function stack(layer, wishes) {
  for (const it of layer) {
    const tops = wishes(it);
    if (tops.length) it.y = tops.reduce((sum, top) => sum + top) / tops.length;
  }
  layer.sort((a, b) => a.y + a.port - (b.y + b.port));
  /** @type {{ top: number, height: number, boxes: Box[] }[]} */
  const blocks = [];
  for (const it of layer) {
    let block = { top: it.y, height: it.height + DOWN, boxes: [it] };
    for (let above; (above = blocks.at(-1)) && above.top + above.height > block.top; blocks.pop()) {
      const boxes = [...above.boxes, ...block.boxes];
      const push = ((above.top + above.height - block.top) * block.boxes.length) / boxes.length;
      block = { top: above.top - push, height: above.height + block.height, boxes };
    }
    blocks.push(block);
  }
  for (const { top, boxes } of blocks) {
    let y = top;
    for (const it of boxes) [it.y, y] = [y, y + it.height + DOWN];
  }
}
