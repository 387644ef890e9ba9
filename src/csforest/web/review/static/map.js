// The map of a batch, on which a box selects rows. Places run from 0 to 1.

const MARGIN = 0.03, STEP = 0.025;
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

function paintPoints(side, points, colours, groups) {
  const picture = new OffscreenCanvas(side, side);
  const pen = picture.getContext("2d");
  const place = (value) => (MARGIN + value * (1 - 2 * MARGIN)) * side;
  const radius = side * Math.max(0.0015, Math.min(0.007, 0.3 / Math.sqrt(points.length)));
  for (const matches of [0, 1]) {  // the rows that the filters leave out lie behind, and are pale
    pen.globalAlpha = matches ? 0.8 : 1;
    for (let at = 0; at < points.length; at += 4) {
      if (points[at + 3] !== matches) continue;
      pen.fillStyle = matches ? colours[points[at + 2]] : "#e9ecef";
      pen.beginPath();
      pen.arc(place(points[at]), place(points[at + 1]), radius, 0, 2 * Math.PI);
      pen.fill();
    }
  }
  Object.assign(pen, { globalAlpha: 1, font: `bold ${side / 24}px system-ui`, textAlign: "center", fillStyle: "#b84f00", strokeStyle: "#fff", lineWidth: side / 90 });
  for (const [number, x, y] of groups) {
    const where = [place(x), Math.max(place(y) - side / 40, side / 24)];
    pen.strokeText(number, ...where);
    pen.fillText(number, ...where);
  }
  return { picture, place };
}

function countIn(points, [left, top, right, bottom]) {
  let count = 0;
  for (let at = 0; at < points.length; at += 4) {
    const [x, y] = [points[at], points[at + 1]];
    count += points[at + 3] && left <= x && x <= right && top <= y && y <= bottom ? 1 : 0;
  }
  return count;
}

export async function drawMap(canvas, select) {
  const response = await fetch(canvas.dataset.points);
  if (!response.ok) throw new Error((await response.json()).error);
  const points = new Float32Array(await response.arrayBuffer());
  const side = canvas.width = canvas.height = Math.max(Math.round(canvas.clientWidth * devicePixelRatio), 600);
  const { picture, place } = paintPoints(side, points, canvas.dataset.colours.split(" "), JSON.parse(canvas.dataset.groups));
  const pen = canvas.getContext("2d");
  let box = canvas.dataset.region ? canvas.dataset.region.split(",").map(Number) : null;
  let start;

  const paint = () => {
    pen.clearRect(0, 0, side, side);
    pen.drawImage(picture, 0, 0);
    if (!canvas.isConnected) return;
    document.getElementById("in-region").textContent = box ? `${countIn(points, box).toLocaleString("en")} in the box` : "";
    if (!box) return;
    const [left, top, right, bottom] = box.map(place);
    Object.assign(pen, { strokeStyle: "#0068a3", fillStyle: "#0068a318", lineWidth: side / 250 });
    pen.fillRect(left, top, right - left, bottom - top);
    pen.strokeRect(left, top, right - left, bottom - top);
  };
  const move = (next) => {
    box = next && next.map((value) => Number(value.toFixed(4)));
    canvas.dataset.dragging = "";
    paint();
  };
  const finish = () => {
    delete canvas.dataset.dragging;
    select(box ? box.join(",") : "");
  };
  const pointed = ({ offsetX, offsetY }) => [offsetX, offsetY].map((value) => (value / canvas.clientWidth - MARGIN) / (1 - 2 * MARGIN));

  canvas.addEventListener("pointerdown", (event) => {
    canvas.setPointerCapture(event.pointerId);
    start = pointed(event);
    move(null);
  });
  canvas.addEventListener("pointermove", (event) => {
    if (!start) return;
    const [x, y] = pointed(event);
    const isClick = Math.hypot(x - start[0], y - start[1]) < STEP / 2;
    move(isClick ? null : [Math.min(x, start[0]), Math.min(y, start[1]), Math.max(x, start[0]), Math.max(y, start[1])]);
  });
  canvas.addEventListener("pointerup", () => {
    start = null;
    finish();
  });
  canvas.addEventListener("blur", () => delete canvas.dataset.dragging);
  canvas.addEventListener("keydown", (event) => {
    if (event.key in ARROWS) {
      event.preventDefault();
      const [dx, dy] = ARROWS[event.key].map((sign) => sign * STEP);
      const [left, top, right, bottom] = box ?? [0.4, 0.4, 0.6, 0.6];
      move(event.shiftKey
        ? [left, top, Math.max(right + dx, left + STEP), Math.max(bottom + dy, top + STEP)]
        : [left + dx, top + dy, right + dx, bottom + dy]);
    } else if (event.key === "Enter" || event.key === "Escape") {
      if (event.key === "Escape") move(null);
      finish();
    }
  });
  paint();
  canvas.dataset.drawn = "";
}
