// Draws the data of scene.rs. Lengths are in centimetres, and times in hundredths of a second.
"use strict";
(() => {
  const scene = JSON.parse(document.currentScript.previousElementSibling.textContent);
  const form = document.getElementById("scene");
  const { play, time: slider, speed, readout, follow, closer, further, home } = form.elements;
  const canvas = form.querySelector("canvas");
  const pen = canvas.getContext("2d");

  const PATH_INKS = { tracking: "#1f7ac6", degraded: "#1f7ac6", starting: "#56b4e9", lost: "#d92d20" };
  const INKS = { anchor: "#b5559a", verified: "#009e73", truth: "#8a919e" };
  const CLOUD_INKS = ["#e69f00", "#7b6fe0", "#d55e00", "#56b4e9", "#8c6d31", "#e0709f", "#9aa80c"];
  const TRAIL = 3000; // The latest part of the path is drawn boldly.
  const MAX_NAMES = 40;
  const pathInk = (state) => PATH_INKS[scene.states[state]];
  const clamp = (value, low, high) => Math.min(high, Math.max(low, value));

  /** The index of the last item that is not after a time, or -1. */
  function latest(items, time) {
    let [low, high] = [0, items.length];
    while (low < high) {
      const middle = (low + high) >> 1;
      if (items[middle][0] <= time) low = middle + 1;
      else high = middle;
    }
    return low - 1;
  }

  /** The box around the usable path and the final map, so that a wild start does not shrink them. */
  function siteBox() {
    const usable = scene.path.filter((corner) => pathInk(corner[3]) === PATH_INKS.tracking);
    const places = [
      ...(usable.length ? usable : scene.path).map((corner) => corner[1]),
      ...scene.anchors.map((anchor) => anchor[1]),
      ...scene.beacons.map((beacon) => beacon.sightings.at(-1)[1]),
    ];
    const edge = (pick) => [0, 1, 2].map((axis) => places.reduce((it, at) => pick(it, at[axis]), 0));
    const [low, high] = [edge(Math.min), edge(Math.max)];
    const radius = Math.max(100, Math.hypot(...high.map((it, axis) => it - low[axis])) / 2);
    return { low, high, radius, middle: low.map((it, axis) => (it + high[axis]) / 2) };
  }
  const box = siteBox();
  const gridStep = 10 ** Math.floor(Math.log10(box.radius / 1.5));
  const homeView = () => ({
    turn: scene.planar ? 0 : -0.5,
    tilt: scene.planar ? Math.PI / 2 : 0.5,
    zoom: 1,
    shift: [0, 0],
  });
  let view = homeView();
  let project; // From a place to the canvas's pixels.

  function aim(middle, width, height) {
    // From the first tilt the whole box is in sight, however it is turned.
    const { tilt } = homeView();
    const tall = 2 * box.radius * Math.sin(tilt) + (box.high[2] - box.low[2]) * Math.cos(tilt);
    const scale = view.zoom * Math.min(width / (2.1 * box.radius), height / (1.1 * tall));
    const [cos, sin] = [Math.cos(view.turn), Math.sin(view.turn)];
    const [level, steep] = [Math.cos(view.tilt), Math.sin(view.tilt)];
    project = (place) => {
      const [x, y, z] = [place[0] - middle[0], place[1] - middle[1], place[2] - middle[2]];
      return [
        width / 2 + view.shift[0] + scale * (cos * x - sin * y),
        height / 2 + view.shift[1] - scale * (steep * (sin * x + cos * y) + level * z),
      ];
    };
  }

  /** A missing place breaks the line. */
  function line(places, ink, width, alpha = 1) {
    Object.assign(pen, { strokeStyle: ink, lineWidth: width, globalAlpha: alpha, lineJoin: "round" });
    pen.beginPath();
    places.forEach((place, index) => {
      if (place) pen[places[index - 1] ? "lineTo" : "moveTo"](...project(place));
    });
    pen.stroke();
  }

  function dot(place, ink, radius, alpha = 1) {
    Object.assign(pen, { fillStyle: ink, globalAlpha: alpha });
    pen.beginPath();
    pen.arc(...project(place), radius, 0, 2 * Math.PI);
    pen.fill();
  }

  function write(place, text) {
    const [x, y] = project(place);
    Object.assign(pen, { fillStyle: getComputedStyle(form).color, globalAlpha: 1, font: "12px system-ui, sans-serif" });
    pen.fillText(text.length > 20 ? `${text.slice(0, 20)}…` : text, x + 7, y - 6);
  }

  const plumbLine = (place) => line([place, [place[0], place[1], box.low[2]]], INKS.truth, 1, 0.4);

  function drawFloor() {
    const [x0, y0] = box.low.map((it) => Math.floor(it / gridStep) * gridStep);
    const [x1, y1] = box.high.map((it) => Math.ceil(it / gridStep) * gridStep);
    const [z, ends] = [box.low[2], []];
    for (let x = x0; x <= x1; x += gridStep) ends.push([x, y0, z], [x, y1, z], null);
    for (let y = y0; y <= y1; y += gridStep) ends.push([x0, y, z], [x1, y, z], null);
    line(ends, INKS.truth, 1, 0.25);
    line([[x1, y0, z], [x0, y0, z], [x0, y1, z]], INKS.truth, 1, 0.7);
    write([x1, y0, z], "x");
    write([x0, y1, z], "y");
  }

  /** The corners flown so far, the last of them the vehicle itself. */
  function flown(time) {
    const corners = scene.path.slice(0, latest(scene.path, time) + 1);
    const [last, next] = [corners.at(-1), scene.path[corners.length]];
    if (!last || !next) return corners;
    const share = (time - last[0]) / (next[0] - last[0]);
    const place = last[1].map((it, axis) => it + share * (next[1][axis] - it));
    return [...corners, [time, place, last[2], last[3]]];
  }

  function drawPath(corners, time) {
    const faint = clamp(400 / corners.length, 0.04, 0.45);
    line(scene.truth.slice(0, latest(scene.path, time) + 1), INKS.truth, 1, faint);
    const trail = corners.slice(Math.max(0, latest(corners, time - TRAIL)));
    for (const [part, width, alpha] of [[corners, 1, faint], [trail, 2, 1]]) {
      for (const ink of new Set(Object.values(PATH_INKS))) {
        // A step takes the state at its start, so each line runs one corner past its own.
        const isOwn = (corner) => corner && pathInk(corner[3]) === ink;
        const places = part.map((it, index) => (isOwn(it) || isOwn(part[index - 1]) ? it[1] : null));
        line(places, ink, width, ink === PATH_INKS.tracking ? alpha : Math.max(alpha, 0.7));
      }
    }
  }

  function drawVehicle(corners) {
    const [, place, yaw, state] = corners.at(-1);
    const ink = pathInk(state);
    const [length, angle] = [(0.06 * box.radius) / view.zoom, (yaw * Math.PI) / 180];
    dot(corners[0][1], getComputedStyle(form).color, 3);
    write(corners[0][1], "start");
    plumbLine(place);
    line([place, [place[0] + length * Math.cos(angle), place[1] + length * Math.sin(angle), place[2]]], ink, 3);
    dot(place, getComputedStyle(form).color, 7.5);
    dot(place, ink, 6);
  }

  /** Returns how many beacons are ambiguous, and how many verified. */
  function drawMap(time, width, height) {
    const [nodes, counts] = [scene.anchors.map(([id, place]) => [id, place, INKS.anchor]), [0, 0]];
    scene.beacons.forEach(({ id, until, sightings }, index) => {
      const sighting = time <= (until ?? time) && sightings[latest(sightings, time)];
      if (!sighting) return;
      const [, place, verified, cloud] = sighting;
      const ink = verified ? INKS.verified : CLOUD_INKS[index % CLOUD_INKS.length];
      const radius = cloud.length > 30 ? 2 : 3.5;
      for (let at = 0; at < cloud.length; at += 3) dot(cloud.slice(at, at + 3), ink, radius, 0.7);
      if (radius > 2) nodes.push([id, place, ink]);
      counts[verified] += 1;
    });
    const isInSight = (place) => project(place).every((it, axis) => it > 0 && it < [width, height][axis]);
    const [shown, surveyed] = [nodes.filter((node) => isInSight(node[1])), scene.surveyed.filter(isInSight)];
    const isCrowded = Math.max(shown.length, surveyed.length) > MAX_NAMES;
    const smallRadius = clamp(80 / Math.sqrt(shown.length), 1.2, 3);
    for (const place of surveyed) dot(place, INKS.truth, isCrowded ? smallRadius : 7, 0.3);
    for (const [id, place, ink] of shown) {
      dot(place, ink, isCrowded ? smallRadius : 4.5);
      if (isCrowded) continue;
      plumbLine(place);
      write(place, id);
    }
    return counts;
  }

  function draw() {
    const [width, height] = [canvas.clientWidth, canvas.clientHeight];
    [canvas.width, canvas.height] = [width * devicePixelRatio, height * devicePixelRatio];
    pen.scale(devicePixelRatio, devicePixelRatio);
    const time = Math.min(Math.round(100 * slider.value), scene.duration);
    const corners = flown(time);
    const vehicle = corners.at(-1);
    aim(follow.checked && vehicle ? vehicle[1] : box.middle, width, height);
    drawFloor();
    drawPath(corners, time);
    const [ambiguous, verified] = drawMap(time, width, height);
    if (vehicle) drawVehicle(corners);
    const [unit, unitSeconds] = scene.unit;
    readout.value = [
      `${(time / 100 / unitSeconds).toFixed(1)} ${unit}`,
      vehicle ? scene.states[vehicle[3]] : "no pose",
      `${verified} verified, ${ambiguous} ambiguous`,
      `grid ${gridStep / 100} m`,
    ].join(" · ");
  }

  function turn(right, down) {
    view.turn += right;
    view.tilt = clamp(view.tilt + down, -Math.PI / 2, Math.PI / 2);
    draw();
  }

  function zoom(factor) {
    const zoom = clamp(view.zoom * factor, 0.02, 500);
    view = { ...view, zoom, shift: view.shift.map((it) => (it * zoom) / view.zoom) };
    draw();
  }

  let grip;
  canvas.onpointerdown = (event) => {
    canvas.setPointerCapture(event.pointerId);
    grip = event;
  };
  canvas.onlostpointercapture = () => (grip = null);
  canvas.onpointermove = (event) => {
    if (event.pointerId !== grip?.pointerId) return;
    const [right, down] = [event.clientX - grip.clientX, event.clientY - grip.clientY];
    grip = event;
    if (!event.shiftKey) return turn(right / 150, down / 150);
    view.shift = [view.shift[0] + right, view.shift[1] + down];
    draw();
  };
  // Until the view is clicked, the wheel scrolls the page past it.
  canvas.onwheel = (event) => {
    if (document.activeElement !== canvas) return;
    event.preventDefault();
    zoom(1.15 ** -Math.sign(event.deltaY));
  };
  canvas.onkeydown = (event) => {
    const step = { ArrowLeft: [-0.1, 0], ArrowRight: [0.1, 0], ArrowUp: [0, -0.1], ArrowDown: [0, 0.1] }[event.key];
    if (!step) return;
    event.preventDefault();
    turn(...step);
  };
  closer.onclick = () => zoom(1.5);
  further.onclick = () => zoom(1 / 1.5);
  home.onclick = () => {
    view = homeView();
    draw();
  };

  let frame;
  function pause() {
    frame = cancelAnimationFrame(frame);
    play.textContent = "Play";
  }
  play.onclick = () => {
    if (frame) return pause();
    play.textContent = "Pause";
    let [seconds, last] = [Number(slider.value) < Number(slider.max) ? Number(slider.value) : 0];
    const step = (now) => {
      seconds += (speed.value * (now - (last ?? now))) / 1000;
      [slider.value, last] = [seconds, now];
      draw();
      if (seconds < Number(slider.max)) frame = requestAnimationFrame(step);
      else pause();
    };
    frame = requestAnimationFrame(step);
  };
  slider.oninput = () => {
    pause();
    draw();
  };

  /** An address that ends in #t=12.5 opens at that second. */
  function seek() {
    slider.value = location.hash.match(/^#t=(\d+(\.\d+)?)$/)?.[1] ?? slider.max;
    draw();
  }

  // The slowest speed that plays the flight within a minute and a half is chosen.
  const speeds = [1, 3, 10, 30, 100, 300, 1000];
  for (const factor of speeds) speed.add(new Option(`${factor}×`, factor));
  speed.value = speeds.find((factor) => scene.duration / factor <= 9000) ?? speeds.at(-1);
  slider.max = Math.ceil(scene.duration / 10) / 10;
  follow.onchange = draw;
  form.onsubmit = (event) => event.preventDefault();
  form.hidden = false;
  addEventListener("hashchange", seek);
  addEventListener("resize", draw);
  matchMedia("(prefers-color-scheme: dark)").onchange = draw;
  seek();
})();
