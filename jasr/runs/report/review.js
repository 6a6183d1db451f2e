"use strict";

let context, stop = () => {};

// The samples of a figure from `start` to `end`, in seconds from its own start. See clips.py for the bytes.
function samplesOf(figure, start, end) {
  const rate = Number(figure.dataset.rate);
  const bytes = atob(figure.dataset.sound).slice(Math.round(start * rate), Math.round(end * rate));
  return Float32Array.from(bytes, (byte) => {
    const level = ((byte.charCodeAt(0) << 24) >> 24) / 127;
    return (Math.sign(level) * (256 ** Math.abs(level) - 1)) / 255;
  });
}

function pixelsTo(figure, seconds) {
  return (figure.querySelector(".strip").offsetWidth * seconds) / figure.dataset.seconds;
}

function centre(figure, seconds) {
  const view = figure.querySelector(".view");
  view.scrollLeft = pixelsTo(figure, seconds) - view.clientWidth / 2;
}

function reveal(figure, start, end) {
  const view = figure.querySelector(".view");
  const [left, right] = [start, end].map((seconds) => pixelsTo(figure, seconds) - view.scrollLeft);
  if (left < 0 || right > view.clientWidth) centre(figure, Math.min((start + end) / 2, start + 0.5));
}

// A buffer of just these samples starts and ends exactly, which seeking in an <audio> element does not.
function play(figure, start, end) {
  const samples = samplesOf(figure, start, end);
  if (!samples.length) return;
  context ??= new AudioContext();
  context.resume();
  const source = context.createBufferSource();
  const buffer = context.createBuffer(1, samples.length, Number(figure.dataset.rate));
  buffer.getChannelData(0).set(samples);
  source.buffer = buffer;
  source.connect(context.destination);
  source.start();

  const cursor = figure.querySelector(".cursor"), view = figure.querySelector(".view");
  const frames = [start, end].map((seconds) => ({ left: `${pixelsTo(figure, seconds)}px`, opacity: 1 }));
  const sweep = cursor.animate(frames, 1000 * (end - start));
  const follow = () => {
    if (sweep.playState !== "running") return;
    if (cursor.offsetLeft > view.scrollLeft + view.clientWidth) view.scrollLeft = cursor.offsetLeft;
    requestAnimationFrame(follow);
  };
  if (pixelsTo(figure, end - start) > view.clientWidth / 2) follow();
  stop = () => {
    source.stop();
    sweep.cancel();
    stop = () => {};
  };
}

document.addEventListener("click", (event) => {
  const button = event.target.closest("button");
  if (!button) return;
  const figure = button.closest("figure");
  const start = Number(button.dataset.start), end = Number(button.dataset.end);
  stop();
  if (!button.closest(".view")) reveal(figure, start, end);
  Object.assign(figure.querySelector(".selection").style, {
    display: "block",
    left: `${(100 * start) / figure.dataset.seconds}%`,
    width: `${(100 * (end - start)) / figure.dataset.seconds}%`,
  });
  figure.querySelector("output").textContent = button.title;
  if (figure.dataset.sound) play(figure, start, end);
});

document.addEventListener("keydown", (event) => {
  if (event.key === "Escape") stop();
  const line = event.target.closest(".text"), step = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
  if (!line || !step || event.altKey || event.ctrlKey || event.metaKey) return;
  const isForward = step > 0 === (getComputedStyle(line).direction === "ltr");
  const neighbour = isForward ? event.target.nextElementSibling : event.target.previousElementSibling;
  event.preventDefault();
  neighbour?.focus();
  neighbour?.click();
});

for (const figure of document.querySelectorAll("figure")) centre(figure, Number(figure.dataset.focus));
