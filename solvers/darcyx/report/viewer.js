// Shows one map of a report at one output time. Without this script, the page shows the first map at the last time.
const viewer = document.querySelector(".viewer");
const slider = viewer.querySelector("input[type=range]");
const play = viewer.querySelector(".play");
const times = JSON.parse(viewer.dataset.times);
const MILLISECONDS_PER_FRAME = 300;
let timer = null;

function chosen(name) {
  return viewer.querySelector(`input[name=${name}]:checked`)?.value ?? "";
}

function show() {
  const index = slider.valueAsNumber;
  for (const view of viewer.querySelectorAll(".view")) {
    view.hidden = view.dataset.map !== chosen("map") || view.dataset.slice !== chosen("slice");
    view.querySelectorAll(".frame").forEach((frame, number) => frame.classList.toggle("shown", number === index));
  }
  viewer.querySelector("output").textContent = times[index];
  slider.setAttribute("aria-valuetext", times[index]);
}

function step(count) {
  slider.value = (slider.valueAsNumber + count + times.length) % times.length;
  show();
}

function togglePlay() {
  clearInterval(timer);
  timer = timer ? null : setInterval(step, MILLISECONDS_PER_FRAME, 1);
  play.textContent = timer ? "Pause" : "Play";
}

viewer.addEventListener("input", show);
viewer.querySelector(".earlier").addEventListener("click", () => step(-1));
viewer.querySelector(".later").addEventListener("click", () => step(1));
play.addEventListener("click", togglePlay);
document.addEventListener("keydown", (event) => {
  const count = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
  if (count && !event.altKey && !event.metaKey) {
    event.preventDefault();
    step(count);
  }
});
viewer.querySelector(".controls").hidden = false;
show(); // a browser may restore the controls' last state
