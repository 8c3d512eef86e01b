// Plays the frames that frames.py wrote. In a template of data-moves, $3 stands for track 3.
"use strict";
for (const player of document.querySelectorAll(".player")) {
  const tracks = JSON.parse(player.dataset.tracks);
  const duration = Number(player.dataset.duration);
  const seconds = Number(player.dataset.seconds);
  const [button, scrubber, clock] = ["button", "input", "output"].map((tag) => player.querySelector(tag));
  const last = Number(scrubber.max);
  const moving = [...player.querySelectorAll("[data-moves]")].map((e) => [e, JSON.parse(e.dataset.moves)]);
  const calm = matchMedia("(prefers-reduced-motion: reduce)");
  const rest = last / seconds; // the end stays for a second before the motion repeats
  const decimals = Math.min(20, Math.max(0, 2 - Math.floor(Math.log10(duration))));
  let position = 0, playing = false, before = null, request = 0;

  const show = () => {
    const frame = Math.min(position, last);
    const whole = Math.min(Math.floor(frame), last - 1), part = frame - whole;
    const between = (_, i) => tracks[i][whole] * (1 - part) + tracks[i][whole + 1] * part;
    const nearest = (_, i) => String(tracks[i][Math.round(frame)]).replaceAll("-", "−");
    for (const [element, moves] of moving) {
      for (const [name, template] of Object.entries(moves)) {
        if (name === "text") element.textContent = template.replace(/\$(\d+)/g, nearest);
        else element.setAttribute(name, template.replace(/\$(\d+)/g, between));
      }
    }
    const time = (duration * frame) / last;
    for (const phase of player.querySelectorAll("[data-from]")) {
      phase.hidden = time < Number(phase.dataset.from) || time >= Number(phase.dataset.until);
    }
    scrubber.value = frame;
    clock.value = `t = ${time.toFixed(decimals)}`;
    scrubber.setAttribute("aria-valuetext", clock.value);
  };

  const advance = (now) => {
    // A hidden tab gets no frames, and goes on from where it was.
    position += (Math.min(now - (before ?? now), 250) / 1000) * (last / seconds);
    before = now;
    if (position >= last && calm.matches) play(false);
    else if (position > last + rest) position = 0;
    show();
    if (playing) request = requestAnimationFrame(advance);
  };

  const play = (on) => {
    cancelAnimationFrame(request);
    playing = on;
    before = null;
    button.textContent = on ? "Pause" : "Play";
    if (on && position >= last) position = 0;
    if (on) request = requestAnimationFrame(advance);
  };

  button.addEventListener("click", () => play(!playing));
  scrubber.addEventListener("input", () => {
    play(false);
    position = Number(scrubber.value);
    show();
  });
  calm.addEventListener("change", () => calm.matches && play(false));
  player.querySelector(".controls").hidden = false;
  show();
  play(!calm.matches);
}
