// Everything that is painted on a canvas. Pictures are ImageData over the whole sphere.
import { around, cross, dot, toUv, unit } from "./sphere.js";

const LENS_HALF_WIDTH = Math.tan((20 * Math.PI) / 180);
const DRAWN_MATCHES = 450;
const RAMP = [[13, 8, 40], [65, 68, 135], [42, 120, 142], [34, 168, 132], [122, 209, 81], [253, 231, 37]];

function copyPixel(picture, u, v, out, at, gain = 1) {
  let red = 0, green = 0, blue = 0;
  around(picture.width, picture.height, u, v, (cell, weight) => {
    red += weight * picture.data[4 * cell];
    green += weight * picture.data[4 * cell + 1];
    blue += weight * picture.data[4 * cell + 2];
  });
  out[at] = red * gain, out[at + 1] = green * gain, out[at + 2] = blue * gain, out[at + 3] = 255;
}

export function show(canvas, picture) {
  canvas.width = picture.width;
  canvas.height = picture.height;
  canvas.getContext("2d").putImageData(picture, 0, 0);
}

// For a photograph that the browser cannot decode itself.
export function throughChart(picture, chart) {
  const { width, height } = picture, out = new ImageData(width, height);
  for (let cell = 0; cell < width * height; cell++) {
    const ray = chart.toRay((2 * (cell % width) + 1) / width - 1, (2 * Math.floor(cell / width) + 1) / height - 1);
    copyPixel(picture, ...toUv(ray), out.data, 4 * cell);
  }
  return out;
}

// A pinhole view along `ray`, with `down` at the bottom and a cross on the point.
export function drawLens(canvas, picture, ray, down) {
  const size = canvas.width, lens = new ImageData(size, size), context = canvas.getContext("2d");
  const right = unit(cross(down, ray)), below = cross(ray, right), through = [0, 0, 0];
  for (let cell = 0; cell < size * size; cell++) {
    const x = ((2 * (cell % size) + 1) / size - 1) * LENS_HALF_WIDTH;
    const y = ((2 * Math.floor(cell / size) + 1) / size - 1) * LENS_HALF_WIDTH;
    for (let axis = 0; axis < 3; axis++) through[axis] = ray[axis] + x * right[axis] + y * below[axis];
    copyPixel(picture, ...toUv(through), lens.data, 4 * cell);
  }
  context.putImageData(lens, 0, 0);
  const mark = new Path2D(`M${size / 2} ${size / 2} m-16 0 h10 m12 0 h10 m-16 -16 v10 m0 12 v10`);
  for (const [colour, width] of [["#000", 4], ["#fff", 2]]) {
    Object.assign(context, { strokeStyle: colour, lineWidth: width }).stroke(mark);
  }
}

// Inliers are dots, coloured by their bearing in A. The rest are red crosses.
export function drawMatches(canvas, rays, result, chart) {
  const context = canvas.getContext("2d");
  context.clearRect(0, 0, canvas.width, canvas.height);
  rays.slice(0, DRAWN_MATCHES).forEach((ray, index) => {
    const [u, v] = chart.toPlace(ray), x = ((u + 1) / 2) * canvas.width, y = ((v + 1) / 2) * canvas.height;
    if (result.inliers[index]) {
      context.beginPath();
      context.arc(x, y, 5, 0, 2 * Math.PI);
      context.fillStyle = `hsl(${(toUv(result.rays_a[index])[0] + 1) * 180} 95% 62%)`;
      context.fill();
      Object.assign(context, { strokeStyle: "#000a", lineWidth: 1.5 }).stroke();
    } else {
      Object.assign(context, { strokeStyle: "#ff4040", lineWidth: 2.5 }).stroke(new Path2D(`M${x - 5} ${y - 5} l10 10 m0 -10 l-10 10`));
    }
  });
}

// B seen through the warp, dimmed where the warp is unsure.
export function warped(picture, { width, height, warp, certainty }) {
  const out = new ImageData(width, height);
  certainty.forEach((sure, cell) => {
    copyPixel(picture, warp[2 * cell], warp[2 * cell + 1], out.data, 4 * cell, Math.min(1, 0.3 + 2 * sure));
  });
  return out;
}

export function certaintyMap({ width, height, certainty }) {
  const out = new ImageData(width, height);
  certainty.forEach((sure, cell) => {
    const along = Math.min(sure, 0.999) * (RAMP.length - 1), step = Math.floor(along), share = along - step;
    for (let band = 0; band < 3; band++) out.data[4 * cell + band] = RAMP[step][band] * (1 - share) + RAMP[step + 1][band] * share;
    out.data[4 * cell + 3] = 255;
  });
  return out;
}

// From above, with A's centre up the page.
export function drawPose(canvas, { rotation, translation }) {
  const context = canvas.getContext("2d"), middle = canvas.width / 2;
  const [x, , z] = translation ? [0, 1, 2].map((axis) => -dot(rotation.map((row) => row[axis]), translation)) : [0, 0, 0];
  const half = [0.22 * canvas.width * x, -0.22 * canvas.width * z];
  context.reset();
  Object.assign(context, { strokeStyle: "#9aa6b6", lineWidth: 2, font: "bold 26px system-ui", textAlign: "center", textBaseline: "middle" });
  context.stroke(new Path2D(`M${middle - half[0]} ${middle - half[1]} l${2 * half[0]} ${2 * half[1]}`));
  for (const [name, side, heading, colour] of [["A", -1, 0, "#5cc8ff"], ["B", 1, toUv(rotation[2])[0] * Math.PI, "#fbbf24"]]) {
    context.setTransform(1, 0, 0, 1, middle + side * half[0], middle + side * half[1]);
    context.rotate(heading);
    Object.assign(context, { fillStyle: colour }).fill(new Path2D("M0 -70 L14 -40 H4 V-10 A11 11 0 1 1 -4 -10 V-40 H-14 Z"));
    context.translate(0, -92);
    context.rotate(-heading);
    context.fillText(name, 0, 0);
  }
}
