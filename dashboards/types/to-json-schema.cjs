// Prints Grafana's types as JSON Schema: a dashboard's, and the options and field options of the panels that we use.
const { createGenerator } = require('ts-json-schema-generator');

const RAW = `${__dirname}/node_modules/@grafana/schema/dist/types/raw`;
const PANELS = {
  geomap: ['Options'],
  stat: ['Options'],
  'state-timeline': ['Options', 'FieldConfig'],
  table: ['Options', 'FieldConfig'],
  timeseries: ['Options', 'FieldConfig'],
};

function schemas(folder, types) {
  const path = `${RAW}/${folder}/x/types.gen.d.ts`;
  const generator = createGenerator({ path, skipTypeCheck: true, jsDoc: 'none', expose: 'none' });
  return Object.fromEntries(types.map((type) => [type, generator.createSchema(type)]));
}

const all = { dashboard: schemas('dashboard', ['Dashboard', 'FieldConfig']) };
for (const [panel, types] of Object.entries(PANELS)) {
  all[panel] = schemas(`composable/${panel.replace('-', '')}/panelcfg`, types);
}
console.log(JSON.stringify(all));
