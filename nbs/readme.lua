-- Two changes for README.md, which is read without the site.
if not quarto.doc.is_format("gfm") then
  return {}
end

return {
  -- It lies above nbs/, and its links go to the notebooks themselves.
  Link = function(link)
    if link.target:match("^/reference/python.html") then
      return link.content
    elseif link.target:match("^[%w_/]+%.ipynb") then
      link.target = "nbs/" .. link.target
    end
    return link
  end,
  -- GitHub drops Quarto's `fig-alt`, so it becomes the image's own text.
  Image = function(image)
    return pandoc.Image(image.attributes["fig-alt"] or image.caption, image.src)
  end,
}
