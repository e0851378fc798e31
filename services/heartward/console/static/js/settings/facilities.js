// Hospitals and clinics. An alarm names the one nearest to the patient.

import { get } from "../api.js";
import { card, h, table } from "../dom.js";
import { Editor } from "./editing.js";

export async function facilities() {
  const all = await get("/api/facilities");
  const editor = new Editor("facility", "/api/facilities", all, (facility) => [
    { name: "name", label: "Name", required: true, value: facility.name },
    { name: "address", label: "Address", value: facility.address },
    { name: "phone", label: "Phone", value: facility.phone },
    { name: "latitude", label: "Latitude", type: "number", half: true, required: true, value: facility.latitude },
    { name: "longitude", label: "Longitude", type: "number", half: true, required: true, value: facility.longitude },
  ]);
  return card("Facilities", editor.addButton(), h("p.soft", "An alarm for a patient with a position names the nearest of these."), table({
    Facility: (facility) => [facility.name, h("small", facility.id)], Address: (facility) => facility.address, Phone: (facility) => facility.phone,
    Position: (facility) => `${facility.latitude}, ${facility.longitude}`, "": (facility) => editor.actions(facility),
  }, all, "No facilities."));
}
