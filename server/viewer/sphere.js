// The frame of docs/api.md: x right, y down, z forward, and (u, v) in [-1, 1].

export const dot = (a, b) => a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
export const cross = (a, b) => [a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]];
export const unit = (a) => a.map((value) => value / (Math.hypot(...a) || 1));
export const turn = (rotation, ray) => rotation.map((row) => dot(row, ray));

export function toRay(u, v) {
  const ring = Math.cos((v * Math.PI) / 2);
  return [ring * Math.sin(u * Math.PI), Math.sin((v * Math.PI) / 2), ring * Math.cos(u * Math.PI)];
}

export function toUv([x, y, z]) {
  return [Math.atan2(x, z) / Math.PI, (Math.atan2(y, Math.sqrt(x * x + z * z)) * 2) / Math.PI];
}

// Calls visit(cell, weight) for the four cells around (u, v), across the seam.
export function around(width, height, u, v, visit) {
  const x = ((u + 1) / 2) * width - 0.5, y = ((v + 1) / 2) * height - 0.5;
  const left = Math.floor(x), top = Math.floor(y);
  for (let row = top; row <= top + 1; row++) {
    for (let column = left; column <= left + 1; column++) {
      const cell = Math.min(Math.max(row, 0), height - 1) * width + ((column + width) % width);
      visit(cell, (1 - Math.abs(x - column)) * (1 - Math.abs(y - row)));
    }
  }
}

// Where the warp sends (u, v). Rays are blended, since chart coordinates jump at the seam.
export function transfer({ width, height, warp, certainty }, u, v) {
  let ray = [0, 0, 0], sure = 0;
  around(width, height, u, v, (cell, weight) => {
    const target = toRay(warp[2 * cell], warp[2 * cell + 1]);
    ray = ray.map((value, axis) => value + weight * target[axis]);
    sure += weight * certainty[cell];
  });
  return { ray: unit(ray), sure };
}

const angle = (degrees, positive, negative) => `${Math.abs(degrees).toFixed(1)}° ${degrees < 0 ? negative : positive}`;

export function poseInWords({ rotation, translation }) {
  const lean = (Math.acos(Math.max(-1, Math.min(1, rotation[1][1]))) * 180) / Math.PI;
  const turned = `is turned ${angle(toUv(rotation[2])[0] * 180, "right", "left")} and tilted ${lean.toFixed(1)}°`;
  if (!translation) return `B was taken from the same spot as A. It ${turned}.`;
  const [u, v] = toUv([0, 1, 2].map((axis) => -dot(rotation.map((row) => row[axis]), translation)));
  return `B stands ${angle(u * 180, "right", "left")} of A’s centre and ${angle(v * 90, "down", "up")}. It ${turned}.`;
}

// The place in A whose warp lands nearest to (u, v) of B, among those that are certain.
export function transferBack({ width, height, warp, certainty }, u, v) {
  const ring = Math.cos((v * Math.PI) / 2);
  let best = 0, least = Infinity;
  for (let cell = 0; cell < certainty.length; cell++) {
    const across = Math.abs(warp[2 * cell] - u), miss = (2 * ring * Math.min(across, 2 - across)) ** 2 + (warp[2 * cell + 1] - v) ** 2;
    const cost = miss + 2e-4 * (1 - certainty[cell]) ** 2;
    if (cost < least) [best, least] = [cell, cost];
  }
  return { point: [(2 * (best % width) + 1) / width - 1, (2 * Math.floor(best / width) + 1) / height - 1], isNear: least < 4e-4 };
}

// A chart puts rays at places in a frame, from -1 to 1 each way. A panorama's is (u, v).
export const WHOLE = { toPlace: toUv, toRay, zoom: 1 };

// A photograph of this width over height, with `degrees` across, as large as a 2:1 frame allows.
export function pinhole(shape, degrees) {
  const half = Math.tan((degrees * Math.PI) / 360), focal = Math.min(shape / 2, 1) / half;
  return {
    toPlace: ([x, y, z]) => [(focal * x) / Math.max(z, 1e-3), (2 * focal * y) / Math.max(z, 1e-3)],
    toRay: (x, y) => unit([x, y / 2, focal]),
    zoom: Math.min(360 / degrees, Math.PI / 2 / Math.atan(half / shape)), // at which it fills a map of the sphere
  };
}
