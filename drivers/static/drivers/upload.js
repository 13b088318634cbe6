// Shows an upload's progress. Without this script, the form is posted in the usual way.
const form = document.getElementById("upload");
const bar = form.querySelector("progress");
const note = form.querySelector("[role=status]");
const button = form.querySelector("[type=submit]");

function fail(message) {
  bar.hidden = true;
  button.disabled = false;
  note.className = "errornote";
  note.textContent = message;
}

form.addEventListener("submit", (event) => {
  event.preventDefault();
  const request = new XMLHttpRequest();
  request.upload.onprogress = ({ loaded, total }) => {
    bar.value = loaded / total;
    note.textContent = `Uploading: ${Math.floor((100 * loaded) / total)}%`;
  };
  request.upload.onload = () => {
    bar.removeAttribute("value");
    note.textContent = "Unpacking and checking…";
  };
  request.onerror = () => fail("The connection was lost, or the file is too large. Try again.");
  request.onload = () => {
    const answer = request.response;
    if (answer?.next) location.assign(answer.next);
    else if (answer) fail(answer.errors.join(" "));
    else if (request.status === 403 || request.responseURL !== form.action)
      fail("You are no longer logged in, so nothing was uploaded. Reload this page and log in.");
    else if (request.status === 413) fail("The file is too large for the server or its proxy.");
    else fail(`The upload failed (HTTP error ${request.status}). Reload this page and try again.`);
  };
  request.open("POST", form.action);
  request.responseType = "json";
  request.setRequestHeader("Accept", "application/json");
  request.send(new FormData(form));
  note.className = "";
  bar.hidden = false;
  button.disabled = true;
});
