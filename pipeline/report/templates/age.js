// A page is read days after it is written, and may stay open on a screen for longer still.
{
  const box = document.getElementById("age");
  const { newestDay, asOf, timeZone, staleAfterDays } = box.dataset;
  const [mark, sentence] = box.children;
  const written = sentence.textContent;
  const calendar = new Intl.DateTimeFormat("en-US", {
    timeZone, year: "numeric", month: "2-digit", day: "2-digit",
  });

  const update = () => {
    const parts = Object.fromEntries(calendar.formatToParts().map((part) => [part.type, part.value]));
    const today = `${parts.year}-${parts.month}-${parts.day}`;
    const days = (Date.parse(today) - Date.parse(newestDay)) / 86400000;
    // A clock that is behind the writer's must not make stale data look fresh.
    if (today <= asOf || days < 0) return;
    const age = `${days.toLocaleString("en-US")} ${days === 1 ? "day" : "days"} old`;
    sentence.textContent = `${written} Today it is ${age}.`;
    mark.hidden = days <= Number(staleAfterDays);
    box.classList.toggle("stale", !mark.hidden);
  };
  update();
  setInterval(update, 60000);
}
